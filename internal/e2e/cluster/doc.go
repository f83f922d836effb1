// Package cluster tests three Telos processes on one Postgres and one NATS, from outside.
package cluster
