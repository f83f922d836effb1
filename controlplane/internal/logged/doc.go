// Package logged is the decision log's vocabulary: a row, a table of rows in memory, the hash chain over them, and a
// query. It stores nothing.
package logged
