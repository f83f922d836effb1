// Package store keeps the change log and the current state in SQLite or Postgres.
package store
