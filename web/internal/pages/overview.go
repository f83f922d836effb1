package pages

import (
	"cmp"
	"math"
	"net/http"
	"slices"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/web/internal/chart"
)

// window is a period that the overview can show.
type window struct {
	Since, Label, Words string
	Clock               string // the layout of the times on its axis
	Refresh             int    // in seconds: a longer period costs more to add up, and changes less
}

var windows = []window{
	{"1m", "1 min", "minute", "15:04:05", 2},
	{"5m", "5 min", "5 minutes", "15:04:05", 2},
	{"1h", "1 hour", "hour", "15:04", 15},
	{"24h", "24 hours", "24 hours", "15:04", 60},
}

type overview struct {
	Window   window
	Windows  []window
	Depth    string
	Status   restapi.Status
	Settings policies.Settings
	Audit    restapi.Standing
	Summary  restapi.Summary
	Step     float64 // in whole seconds
	Legend   []chart.Key
	Timeline chart.Timeline
	Flow     chart.Flow
}

// SomeFlows reports whether the summary left out the quieter flows.
func (o overview) SomeFlows() bool {
	var drawn uint64
	for _, f := range o.Summary.Flows {
		drawn += f.Delivered + f.Denied
	}
	return drawn < o.Summary.Delivered+o.Summary.Denied
}

// HasGap reports whether decisions of the period are missing from the log.
func (o overview) HasGap() bool {
	return slices.ContainsFunc(o.Audit.Gaps, func(gap restapi.Decision) bool { return gap.Last.After(o.Summary.Since) })
}

func overviewPage(v *visit) error {
	if !v.User.MayAudit() {
		return v.redirect(link("/reservations"))
	}
	since := cmp.Or(v.Form.Get("since"), "5m")
	i := slices.IndexFunc(windows, func(w window) bool { return w.Since == since })
	if i < 0 {
		return refuse(http.StatusBadRequest, "since", "the overview shows the last 1m, 5m, 1h or 24h")
	}
	o := overview{Window: windows[i], Windows: windows, Depth: cmp.Or(v.Form.Get("depth"), "2")}
	err := cmp.Or(
		v.get(&o.Status, "/v1/status"),
		v.get(&o.Settings, "/v1/settings"),
		v.get(&o.Audit, "/v1/audit"),
		v.get(&o.Summary, "/v1/decisions/summary", "since", since, "depth", o.Depth),
	)
	if err != nil {
		return err
	}
	o.Step = math.Round(o.Summary.StepSeconds)
	o.Legend = chart.Legend(o.Summary.Purposes)
	o.Timeline, o.Flow = chart.NewTimeline(o.Summary.Times, o.Legend), chart.NewFlow(o.Summary.Flows, o.Legend)
	return v.render("overview", o)
}
