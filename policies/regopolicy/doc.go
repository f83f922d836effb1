// Package regopolicy compiles and runs users' Rego in a sandbox, and holds the Rego that specifies Telos's decision.
package regopolicy
