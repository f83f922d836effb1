// Package xlsx reads the cells of an Excel workbook row by row, within limits on what it unpacks to.
//
// The usual libraries build whole parts of a workbook in memory, and pass over cells that they cannot read. An
// upload can afford neither.
package xlsx
