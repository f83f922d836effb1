package chart

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

func TestBarsShareOneScaleAndLoseNoPurpose(t *testing.T) {
	var series []*restapi.PurposeSeries
	for i := range Colours + 3 {
		series = append(series, &restapi.PurposeSeries{
			Purpose: policies.Purpose(fmt.Sprint("p", i)), DeliveredSeries: []uint64{30, 0}, DeniedSeries: []uint64{
				0, 10,
			},
		})
	}
	timeline := NewTimeline(make([]time.Time, 2), Legend(series))
	heights := map[bool]float64{}
	for _, bar := range timeline.Bars {
		heights[bar.Denied] += bar.Height
		if below := bar.Y+bar.Height/2 > timeline.Axis; below != bar.Denied || bar.Y < plotTop ||
			bar.Y+bar.Height > plotTop+plotHeight {
			t.Errorf("%+v is on the wrong side of %v, or outside the plot", bar, timeline.Axis)
		}
	}
	top := timeline.Rules[0]
	perPixel := float64(top.Count) / (timeline.Axis - top.Y)
	if delivered, denied := math.Round(heights[false]*perPixel), math.Round(heights[true]*perPixel); delivered != 330 ||
		denied != 110 {
		t.Errorf("read against the axis, the bars show %v delivered and %v denied, want 330 and 110", delivered, denied)
	}
}

func TestTheFlowAddsUpAndDenialsReachNobody(t *testing.T) {
	flows := []*restapi.Flow{{
		Route: restapi.Route{Topic: "t0", Purpose: "ads", Client: "snoop"}, Totals: restapi.Totals{Denied: 7},
	}}
	for i := range 3 * MostNodes {
		flows = append(flows, &restapi.Flow{
			Route:  restapi.Route{Topic: fmt.Sprint("t", i), Purpose: "billing", Client: fmt.Sprint("c", i)},
			Totals: restapi.Totals{Delivered: 10},
		})
	}
	flow := NewFlow(flows, Legend([]*restapi.PurposeSeries{{Purpose: "billing"}, {Purpose: "ads"}}))
	for _, nodes := range [][]*Node{flow.Topics, flow.Purposes, flow.Recipients} {
		var delivered uint64
		var end float64
		for _, n := range nodes {
			if n.Y < end || n.Name == "snoop" {
				t.Errorf("%+v overlaps its neighbour, or received nothing", n)
			}
			delivered, end = delivered+n.Delivered, n.Y+n.Height
		}
		if delivered != 30*MostNodes || len(nodes) > MostNodes+1 || end > flow.Height {
			t.Errorf("a column of %d nodes counts %d and ends at %v of %v", len(nodes), delivered, end, flow.Height)
		}
	}
	for _, r := range flow.Ribbons {
		if strings.Contains(r.Path, "!") || r.Denied != (r.End == stopX) || r.Denied && r.Count != 7 {
			t.Errorf("bad ribbon %+v", r)
		}
	}
}
