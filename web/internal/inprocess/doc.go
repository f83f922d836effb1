// Package inprocess hands the console's requests to the handler of the REST API, with no network between them.
package inprocess
