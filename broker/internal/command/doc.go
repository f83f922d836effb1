// Package command parses the commands that clients write into topics and topic filters.
package command
