// Package restapi declares the answers of the REST API, for the server that sends them and for the console and the
// command line that read them. It also parses the notation that the API takes ages in.
//
// The OpenAPI document is made from these types. A type's name is the name of its schema, and the tags "doc", "enum"
// and "required" describe its fields, so a change here is a change of the API.
package restapi
