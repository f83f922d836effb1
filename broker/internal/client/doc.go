// Package client decides what a client's packets ask for, and whether the client may have it.
//
// It authenticates a CONNECT, tells commands from messages, checks topics, filters and purposes against the roles, and
// tells the client what was refused and why. Whatever passes goes to the client's engine.Connection. All of this runs
// on the goroutine that reads the connection, so the package has no locks.
package client
