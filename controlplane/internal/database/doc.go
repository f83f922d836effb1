// Package database opens SQLite or Postgres for Telos and hides how the two differ. It keeps other processes out,
// refuses a database that Telos cannot rely on, runs the migrations, and copies whole tables for backup and restore.
// What the tables mean is the business of package store.
package database
