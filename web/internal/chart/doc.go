// Package chart lays out the overview's pictures, with widths in percent and heights in pixels so that text never
// scales.
package chart
