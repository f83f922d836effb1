// Package server is "telos serve": its options, and the wiring of the control plane to the broker.
package server
