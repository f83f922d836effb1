// Package cli is what the commands are built from: checks of arguments, calls of the REST API with their flags,
// lists, files and completion.
package cli
