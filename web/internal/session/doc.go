// Package session keeps the tokens of those who are signed in, in memory, behind random ids.
package session
