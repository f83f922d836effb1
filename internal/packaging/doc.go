// Package packaging holds the scripts and files that make releases, and the test that runs the Debian package.
package packaging
