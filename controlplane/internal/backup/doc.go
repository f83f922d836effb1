// Package backup writes all that a server stores to one checksummed stream, and restores it.
package backup
