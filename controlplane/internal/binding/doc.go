// Package binding fills a struct from an HTTP request, so that nothing in the request is dropped in silence. A field's
// tag says where its value comes from:
//
//	json:"note"             a member of the JSON body
//	query:"limit"           a query parameter
//	query:"within,filter"   a query parameter that is a topic filter, in which HASH and PLUS stand for # and +
//	path:"name"             a part of the path
//	body:"text/csv"         the whole body as an io.Reader, with the media types that it may have
//	inner:"true"            a struct with more such fields, whose json fields are then the body
//
// Package rest has huma write the OpenAPI document from the same structs. It does not let huma bind them, because the
// released answers would change. Huma refuses a bad value with 422 and not 400, refuses the Content-Type that curl -d
// sends, repeats the body in its errors though that may hold a password, and accepts a JSON member that is given twice.
// Overriding all that would take more code than this package has.
package binding
