// Package releases holds this commit to every release: what a release stored opens whole, and what it offered is
// still there. Each folder in testdata is the recording of one release; docs/releasing.md says how to add one.
package releases
