package proof

import "github.com/telos-mqtt/telos/internal/shipped/restapi"

// These types are also part of the REST API, which is why package restapi declares them.
type (
	// Break is a place where a log fails its check.
	Break = restapi.Break
	// Result is the outcome of a check.
	Result = restapi.Proof
	// Vouched says how far signed checkpoints reach.
	Vouched = restapi.Vouched
)
