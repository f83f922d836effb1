// Package textfile reads text, tables, JSON and dates however an editor or a spreadsheet saved them.
//
// Decode is for a small file that is held whole. Open is for imports: it reads a stream, within limits, and says
// what it had to assume.
package textfile
