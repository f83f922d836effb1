-- +goose Up

-- The one row that a writer locks to take the next revision.
CREATE TABLE head (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    revision BIGINT NOT NULL,
    at       BIGINT NOT NULL, -- Unix microseconds
    hash     TEXT   NOT NULL
);
INSERT INTO head VALUES (1, 0, 0, '');

-- The append-only log. A revision has one row, or many if it is a bulk change.
CREATE TABLE changes (
    revision BIGINT  NOT NULL,
    seq      INTEGER NOT NULL,
    at       BIGINT  NOT NULL,
    author   TEXT    NOT NULL,
    client   TEXT    NOT NULL,
    via      TEXT    NOT NULL,
    kind     TEXT    NOT NULL,
    filter   TEXT    NOT NULL, -- for look-up; a digest if the filter is long
    body     TEXT    NOT NULL, -- JSON, as text because the hash covers its bytes
    hash     TEXT    NOT NULL,
    PRIMARY KEY (revision, seq)
);
CREATE INDEX changes_by_kind ON changes (kind, revision, seq);
CREATE INDEX changes_by_filter ON changes (filter, revision, seq);
CREATE INDEX changes_by_time ON changes (at, revision) WHERE seq = 0;

-- What is in force, each thing as the change that would make it again.
CREATE TABLE state (
    kind     TEXT    NOT NULL,
    id       TEXT    NOT NULL,
    revision BIGINT NOT NULL,
    body     TEXT   NOT NULL,
    secret   TEXT   NOT NULL, -- the hash of a password or token
    PRIMARY KEY (kind, id)
) WITHOUT ROWID;
