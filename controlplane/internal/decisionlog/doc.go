// Package decisionlog reads and keeps the stored decision log, wherever its rows are: in the table of earlier releases,
// in batches, or in segments in the database or the archive. It seals, archives and prunes.
package decisionlog
