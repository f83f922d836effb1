// Package remote is the command line's client for the REST API of a running Telos.
package remote
