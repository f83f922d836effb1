// Package proof checks that both logs are as they were written: each hash, each signed checkpoint, and all that
// searches go by. It is given the rows, so it works alike on a server and on a folder of evidence.
package proof
