// Package testenv gives tests the real programs they run against.
package testenv
