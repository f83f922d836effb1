package proof

import "github.com/telos-mqtt/telos/internal/shipped/restapi"

// These types are also part of the REST API, which is why package restapi declares them.
type (
	Break   = restapi.Break
	Result  = restapi.Proof
	Vouched = restapi.Vouched
)
