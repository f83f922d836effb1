// Package migrations holds the SQL that builds Telos's database, one folder for each dialect.
package migrations
