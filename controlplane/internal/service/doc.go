// Package service holds what the control plane does for its users, apart from how they ask for it.
package service
