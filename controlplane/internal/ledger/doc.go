// Package ledger is the one write path: it orders changes, commits them to the log, and puts them in force.
package ledger
