// Package exit has the exit statuses of the command line, and the error that chooses one.
package exit
