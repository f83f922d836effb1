// Package policies decides, from an immutable snapshot and without I/O, which purposes a topic may be delivered for.
package policies
