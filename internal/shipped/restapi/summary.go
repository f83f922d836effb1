package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Totals counts messages.
type Totals struct {
	Delivered uint64 `json:"delivered"`
	Denied    uint64 `json:"denied"`
}

// Add counts n messages.
func (t *Totals) Add(allowed bool, n uint64) {
	if allowed {
		t.Delivered += n
	} else {
		t.Denied += n
	}
}

// Summary is the deliveries of a period, for a chart. A row that spans several
// steps is spread evenly over them, so its figures are not evidence.
type Summary struct {
	Since       time.Time   `json:"since"`
	Until       time.Time   `json:"until"`
	StepSeconds float64     `json:"step_seconds"`
	Times       []time.Time `json:"times" doc:"The start of each step."`
	Totals
	Truncated bool             `json:"truncated" doc:"Only for a period with over 500,000 rows from before segments: the oldest are left out."`
	Depth     int              `json:"depth" doc:"The topic levels that flows tell apart: fewer than asked for if that makes too many."`
	Purposes  []*PurposeSeries `json:"purposes"`
	Flows     []*Flow          `json:"flows"`
	Warnings  []string         `json:"warnings,omitempty" doc:"Rows that cannot be read, and what the query narrowly misses."`
}

// PurposeSeries is one purpose's part of a Summary.
type PurposeSeries struct {
	Purpose policies.Purpose `json:"purpose"`
	Totals
	DeliveredSeries []uint64 `json:"delivered_series"`
	DeniedSeries    []uint64 `json:"denied_series"`
}

// Flow is the traffic on a route.
type Flow struct {
	Route
	Totals
}

// Route leads from topics through a purpose to a recipient.
type Route struct {
	Topic     string           `json:"topic"`
	Purpose   policies.Purpose `json:"purpose"`
	Client    string           `json:"client"`
	Principal string           `json:"principal"`
}
