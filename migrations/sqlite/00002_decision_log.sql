-- +goose Up

-- The one row that a writer locks to append to the chain.
CREATE TABLE decision_head (
    id   BIGINT PRIMARY KEY CHECK (id = 1),
    seq  BIGINT NOT NULL,
    hash TEXT   NOT NULL
);
INSERT INTO decision_head VALUES (1, 0, '');

-- Each row is a run of equal decisions. Times are Unix microseconds.
CREATE TABLE decisions (
    seq       INTEGER PRIMARY KEY,
    allowed   BIGINT NOT NULL,
    revision  BIGINT NOT NULL,
    count     BIGINT NOT NULL,
    first_at  BIGINT NOT NULL,
    last_at   BIGINT NOT NULL,
    node      TEXT NOT NULL,
    kind      TEXT NOT NULL,
    client    TEXT NOT NULL,
    principal TEXT NOT NULL,
    topic     TEXT NOT NULL,
    purpose   TEXT NOT NULL,
    reason    TEXT NOT NULL,
    basis     TEXT NOT NULL,
    detail    TEXT NOT NULL,
    hash      TEXT NOT NULL
);
-- Every index leads with the row's block, so an append touches a few hot pages
-- however large the log is, and a search for a topic prefix sorts a few blocks
-- instead of every match. A delivery that served several purposes is under '*'.
CREATE INDEX decisions_by_client ON decisions ((seq / 8192), (substr(client, 1, 128)));
CREATE INDEX decisions_by_topic ON decisions ((seq / 8192), (substr(topic, 1, 128)));
CREATE INDEX decisions_by_purpose ON decisions ((seq / 8192), (CASE WHEN kind = 'delivery' AND detail <> '' THEN '*' ELSE substr(purpose, 1, 128) END));
CREATE INDEX decisions_by_kind ON decisions ((seq / 8192), kind) WHERE kind <> 'delivery';

-- The span of time that each block's rows lie in. It stands in for an index by time.
CREATE TABLE decision_blocks (
    block    BIGINT PRIMARY KEY,
    earliest BIGINT NOT NULL,
    latest   BIGINT NOT NULL
);

-- How far each node's part of the log is complete.
CREATE TABLE audit_nodes (
    node           TEXT PRIMARY KEY,
    run            TEXT   NOT NULL, -- random, new at each start
    batch          BIGINT NOT NULL, -- the last one stored of that run
    state          TEXT   NOT NULL,
    complete_until BIGINT NOT NULL
);

CREATE TABLE erasures (
    id        BIGINT PRIMARY KEY,
    at        BIGINT NOT NULL,
    revision  BIGINT NOT NULL,
    node      TEXT   NOT NULL,
    author    TEXT   NOT NULL,
    filter    TEXT   NOT NULL,
    note      TEXT   NOT NULL,
    retained  BIGINT NOT NULL,
    queued    BIGINT NOT NULL,
    wills     BIGINT NOT NULL,
    notified  BIGINT NOT NULL,
    confirmed BIGINT NOT NULL
);

CREATE TABLE erasure_recipients (
    erasure      BIGINT NOT NULL,
    recipient    TEXT   NOT NULL, -- a digest of principal and client
    principal    TEXT   NOT NULL,
    client       TEXT   NOT NULL,
    count        BIGINT NOT NULL,
    topics       TEXT   NOT NULL, -- JSON
    confirmed_at BIGINT NOT NULL, -- 0 until then
    confirmed_by TEXT   NOT NULL,
    PRIMARY KEY (erasure, recipient)
);
CREATE INDEX erasures_pending ON erasure_recipients (recipient) WHERE confirmed_at = 0;
