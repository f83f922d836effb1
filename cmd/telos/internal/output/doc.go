// Package output prints tables and progress for people, and JSON for scripts.
package output
