// Package web serves the console, whose pages are a client of the REST API like any other.
package web
