// Package harness runs the real telos binary for black-box tests.
package harness
