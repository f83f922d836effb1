package store

import "github.com/telos-mqtt/telos/internal/shipped/restapi"

// These types are also part of the REST API, which is why package restapi declares them.
//
//nolint:revive // package restapi has the comment on each of them
type (
	Erasure = restapi.Erasure
	Holder  = restapi.Holder
	Holding = restapi.Holding
	Party   = restapi.Party
)
