// Package regoworker runs users' Rego in copies of this program whose memory is limited.
package regoworker
