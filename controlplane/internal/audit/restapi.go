package audit

import "github.com/telos-mqtt/telos/internal/shipped/restapi"

// These types are also part of the REST API, which is why package restapi declares them.
//
//nolint:revive // package restapi has the comment on each of them
type (
	Checkpoint    = restapi.Checkpoint
	Disagreement  = restapi.Disagreement
	ErasureView   = restapi.ErasureView
	Finding       = restapi.Finding
	Flow          = restapi.Flow
	Key           = restapi.Key
	PurposeSeries = restapi.PurposeSeries
	Replay        = restapi.Replay
	Sealing       = restapi.Sealing
	Standing      = restapi.Standing
	Summary       = restapi.Summary
	Totals        = restapi.Totals
	Unchecked     = restapi.Unchecked
	Verification  = restapi.Verification
)
