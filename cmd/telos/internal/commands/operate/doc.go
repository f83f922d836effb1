// Package operate has the commands that keep a server running: health, backup, restore, nodes and version.
package operate
