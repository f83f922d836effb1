-- +goose Up

-- What spares a login the slow hash of its password. Both hashes are keyed with
-- the login key, which no database holds. Losing a row costs only time.
CREATE TABLE quick_hashes (
    principal  TEXT PRIMARY KEY,
    stands_for TEXT NOT NULL, -- names the slow hash that the principal had
    hash       TEXT NOT NULL
);
