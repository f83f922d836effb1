-- +goose Up

-- One row for each run of a cluster's node. An earlier run keeps its row until
-- its lease is over, since nobody can be sure that its process is.
CREATE TABLE nodes (
    run      TEXT PRIMARY KEY,
    name     TEXT    NOT NULL,
    role     TEXT    NOT NULL,
    version  TEXT    NOT NULL,
    lease    BIGINT  NOT NULL, -- nanoseconds
    state    TEXT    NOT NULL, -- only a node that is 'up' can hold a lease
    replaced BOOLEAN NOT NULL DEFAULT false,
    renewals BIGINT  NOT NULL DEFAULT 0,
    applied  BIGINT  NOT NULL DEFAULT 0, -- the revision in force there
    -- For people to read. No decision rests on them.
    started  TIMESTAMPTZ NOT NULL DEFAULT now(),
    seen     TIMESTAMPTZ NOT NULL DEFAULT now()
);
