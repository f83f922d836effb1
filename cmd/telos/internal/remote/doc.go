// Package remote finds the server that a command is to talk to, and its token. It also turns the failure of a request
// into a message and an exit status.
package remote
