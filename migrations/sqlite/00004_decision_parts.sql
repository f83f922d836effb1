-- +goose Up

-- The table "decisions" keeps the rows that it has, and gets no more. Under a
-- new name, its list of blocks is out of reach of an older node that is still
-- running. That node then keeps its decisions for its next start, and refuses
-- to answer from a log of which it would see only the beginning.
ALTER TABLE decision_blocks RENAME TO decision_row_blocks;

-- The rows up to this one were written without the grounds that a replay needs.
ALTER TABLE decision_head ADD COLUMN groundless BIGINT NOT NULL DEFAULT 0;
UPDATE decision_head SET groundless = seq;

-- The log from there on: batches, and the segments that replace them. Times are Unix microseconds.
CREATE TABLE decision_parts (
    last_seq  INTEGER PRIMARY KEY,
    first_seq BIGINT NOT NULL,
    form      TEXT   NOT NULL, -- batch, sealed, archived, or pruned while its file is being removed
    previous  TEXT   NOT NULL, -- the hash of the row before the first
    hash      TEXT   NOT NULL, -- of the last row
    earliest  BIGINT NOT NULL,
    latest    BIGINT NOT NULL,
    stored    BIGINT NOT NULL, -- when its last row was added to the log
    gaps      BIGINT NOT NULL, -- how many of its rows are gaps
    bytes     BIGINT NOT NULL,
    digest    TEXT   NOT NULL, -- SHA-256 of a segment's file
    archive   TEXT   NOT NULL, -- the id of the archive that has the file
    damage    TEXT   NOT NULL, -- why it could not be read, once a gap says so
    facets    BLOB,
    sums      BLOB,
    data      BLOB -- of a batch
);
CREATE INDEX decision_parts_by_form ON decision_parts (form, last_seq);
CREATE INDEX decision_parts_by_time ON decision_parts (latest, last_seq);
CREATE INDEX decision_parts_with_gaps ON decision_parts (last_seq) WHERE gaps > 0;

-- The files of sealed segments, until an archive has them.
CREATE TABLE decision_chunks (
    digest  TEXT   NOT NULL,
    number  BIGINT NOT NULL,
    written BIGINT NOT NULL,
    data    BLOB NOT NULL,
    PRIMARY KEY (digest, number)
);

-- How much of each write-ahead log is stored.
CREATE TABLE decision_runs (
    run      TEXT PRIMARY KEY,
    position BIGINT NOT NULL
);

-- Which node seals, archives and prunes. It only saves the others the work.
CREATE TABLE decision_keeper (
    id    BIGINT PRIMARY KEY CHECK (id = 1),
    run   TEXT   NOT NULL,
    until BIGINT NOT NULL
);
INSERT INTO decision_keeper VALUES (1, '', 0);

-- Signed checkpoints. Each data folder signs a series of its own.
CREATE TABLE signed_checkpoints (
    series       TEXT   NOT NULL,
    number       BIGINT NOT NULL,
    decision_seq BIGINT NOT NULL,
    archived     BIGINT NOT NULL,
    note         TEXT   NOT NULL,
    PRIMARY KEY (series, number)
);
CREATE INDEX checkpoints_to_archive ON signed_checkpoints (series, number) WHERE archived = 0;

-- What an erasure may have missed, as JSON lists: the nodes that did not confirm it, and the warnings of its answer.
ALTER TABLE erasures ADD COLUMN unreached TEXT NOT NULL DEFAULT '[]';
ALTER TABLE erasures ADD COLUMN warnings TEXT NOT NULL DEFAULT '[]';
