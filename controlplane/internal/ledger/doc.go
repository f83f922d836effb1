// Package ledger is the one write path: it orders changes, commits them to the log, and puts them in force.
//
// Commit (commit.go) is the way in. Requests that arrive close together share one commit (pace.go). If the database
// does not confirm a commit, the ledger reads the log to find out what happened. On Postgres a process delivers only
// while it holds a lease: member.go and peers.go have that of a cluster's node, and sole_lease.go that of a server on
// its own.
//
// Import (import.go) does all the work of a large import before it takes its turn, so that no change waits for it.
package ledger
