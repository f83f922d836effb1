package service

import "github.com/telos-mqtt/telos/internal/shipped/restapi"

// These types are also part of the REST API, which is why package restapi declares them.
//
//nolint:revive // package restapi has the comment on each of them
type (
	ChangeView       = restapi.ChangeView
	ClientView       = restapi.ClientView
	NodeView         = restapi.NodeView
	Page[T any]      = restapi.Page[T]
	PolicySource     = restapi.PolicySource
	PrincipalView    = restapi.PrincipalView
	PurposeView      = restapi.PurposeView
	ReservationView  = restapi.ReservationView
	RoleView         = restapi.RoleView
	SettingsView     = restapi.SettingsView
	Status           = restapi.Status
	SubscriptionView = restapi.SubscriptionView
	TokenView        = restapi.TokenView
	Violation        = restapi.Violation
)
