// Package e2e tests the telos binary from outside, against its design and the MQTT specifications.
package e2e
