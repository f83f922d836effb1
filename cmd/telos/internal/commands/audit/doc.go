// Package audit has the commands that work from the decision log: audit, erase and erasures.
package audit
