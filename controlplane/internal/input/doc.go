// Package input checks the values that users give, and words refusals that name the field or the row at fault.
package input
