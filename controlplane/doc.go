// Package controlplane checks, stores and puts in force every change to reservations, policy and identity, and serves
// the REST API.
package controlplane
