// Package evidence writes a period of both logs as files that anybody can verify and replay, with no server and no
// database, and reads such a folder. docs/evidence.md has its layout.
package evidence
