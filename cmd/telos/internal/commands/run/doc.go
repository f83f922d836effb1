// Package run has the commands that start a server: serve and demo.
package run
