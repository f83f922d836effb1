// Package wal keeps decisions in the data folder from before their messages are written until the database has them.
//
// The Ring is a file that is mapped into memory. Appending to it takes no system call, and what is appended outlives
// the process, though not the machine. Each second a Folder turns what the Ring has gained into a batch, which goes
// to the database or, if that is slow or away, into the Backlog. Only then is that part of the Ring released.
//
// A position counts the bytes appended in one run. The database notes the position that it has reached, so nothing is
// stored twice, whenever the process ends. docs/formats.md has the layouts.
package wal
