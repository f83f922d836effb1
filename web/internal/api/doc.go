// Package api calls the REST API within the process, on behalf of one browser request.
package api
