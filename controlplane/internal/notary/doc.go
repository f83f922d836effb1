// Package notary signs this node's checkpoints, and keeps the last where the database's administrators cannot reach.
package notary
