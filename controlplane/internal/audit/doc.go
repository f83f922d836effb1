// Package audit keeps the decision log, and answers from it: queries, verification, replay and erasures.
package audit
