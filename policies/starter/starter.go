// Package starter holds the policy that a new installation begins with: a car-sharing service.
package starter

import _ "embed"

var (
	//go:embed purposes.rego
	purposes string
	//go:embed roles.rego
	roles string
	//go:embed rules.rego
	rules string
)

// Modules returns the starter policy's Rego by file name.
func Modules() map[string]string {
	return map[string]string{"purposes.rego": purposes, "roles.rego": roles, "rules.rego": rules}
}
