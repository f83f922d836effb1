package database

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// Location says which database a URL leads to, whatever its credentials. It is "" for SQLite.
func Location(url string) string {
	if url == "" {
		return ""
	}
	config, err := pgconn.ParseConfig(url)
	if err != nil {
		return "unknown"
	}
	return fmt.Sprint(config.Host, " ", config.Port, " ", config.Database, " ", config.RuntimeParams["search_path"])
}
