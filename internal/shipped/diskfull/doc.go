// Package diskfull recognizes a full disk, and keeps room for a start on one.
package diskfull
