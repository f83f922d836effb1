// Package rest serves the control plane over HTTP, and describes it in OpenAPI.
package rest
