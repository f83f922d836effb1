// Package evidence uses the archive, backups and evidence folders through the binary, as an auditor would.
package evidence
