-- +goose Up

-- A large import is stored here ahead of its commit, which is then one row of "changes".
CREATE TABLE imports (
    id       TEXT PRIMARY KEY,
    run      TEXT   NOT NULL, -- the process that is storing it
    total    BIGINT NOT NULL, -- how many rows it has
    sha256   TEXT   NOT NULL, -- of its pages; empty until all are stored
    revision BIGINT NOT NULL, -- 0 until it is committed, and -1 once it has been given up
    settled  BIGINT NOT NULL  -- how many of its rows "state" has caught up with
);

-- The rows of an import, in the order of their filters. Once it is committed they are part of the log.
CREATE TABLE import_pages (
    import_id TEXT   NOT NULL,
    seq       BIGINT NOT NULL, -- of the first row
    last_key  BYTEA  NOT NULL, -- the filter of the last row, as in changes.filter
    bodies    TEXT   NOT NULL, -- a line for each row, as in changes.body
    PRIMARY KEY (import_id, seq)
);
CREATE INDEX import_pages_by_key ON import_pages (import_id, last_key, seq);

ALTER TABLE nodes
    ADD COLUMN log_format  INTEGER NOT NULL DEFAULT 1,  -- the newest format of the change log that the node reads
    ADD COLUMN prepared    TEXT    NOT NULL DEFAULT '', -- the imports that it is ready for, separated by blanks
    ADD COLUMN prepared_at BIGINT  NOT NULL DEFAULT 0;  -- the revision on top of which it has prepared them
