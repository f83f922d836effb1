// Package store holds the SQL for all that Telos keeps in its database:
//
//   - the change log and the current state, written in one transaction (log.go, record.go, state.go);
//   - large imports, which are stored ahead of their commit and reach the state after it (import_*.go);
//   - which processes use a Postgres database (nodes.go, shared.go, sole_server.go);
//   - the decision log, its checkpoints and the erasures (the other files).
//
// Package database opens the connection, and package ledger decides what is written to the change log.
package store
