// Package textfile reads text and tables however an editor or a spreadsheet saved them.
package textfile
