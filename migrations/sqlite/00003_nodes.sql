-- +goose Up

-- A cluster needs Postgres. This keeps the two schemas' versions in step.
SELECT 1;
