package migrations

import "embed"

// FS holds the folders postgres and sqlite, with goose migrations that are numbered alike in both.
//
//go:embed postgres/*.sql sqlite/*.sql
var FS embed.FS
