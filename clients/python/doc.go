// Package python exports nothing; it lets "go test" run the tests of the Python library in this folder.
package python
