package pages

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/telos-mqtt/telos/web/internal/api"
)

var decisionFilters = []string{"topic", "client", "principal", "purpose", "allowed", "kind", "since", "until"}

func decisionsPage(v *visit) error {
	list, err := readList[api.Decision](v, "/v1/decisions", nil, decisionFilters...)
	if err != nil {
		return err
	}
	filters := v.query(decisionFilters...)
	return v.render("decisions", object{"List": list, "Filtered": len(filters) > 0, "Export": withQuery(link("/audit/export"), filters)})
}

func exportDecisions(v *visit) error {
	return v.api.Relay(api.Request{Method: http.MethodGet, Path: "/v1/decisions/export", Query: v.query(decisionFilters...)}, v.w, "decisions.jsonl")
}

func changesPage(v *visit) error {
	return showList[api.Change](v, "changes", "/v1/changes", api.Query("order", "newest"), "filter", "kind")
}

// reportsPage shows the form, or the report that it asks for.
func reportsPage(v *visit) error {
	if err := v.need(v.User.MayAudit()); err != nil {
		return err
	}
	format := v.Form.Get("format")
	if format == "" {
		return v.render("reports", nil)
	}
	report, filename := "access", ""
	if v.Has("report", "processing") {
		report = "processing"
	}
	if format == "csv" || format == "json" {
		filename = report + "-report." + format
	}
	err := v.api.Relay(api.Request{Method: http.MethodGet, Path: "/v1/reports/" + report, Query: v.query("topic", "since", "until", "format")}, v.w, filename)
	if err == nil {
		return nil
	}
	return v.again(err, func(v *visit) error { return v.render("reports", nil) })
}

type integrity struct {
	api.Standing
	Replay *api.Replay
}

// integrityPage shows how the logs stand, after running the check that was posted, if any.
func integrityPage(v *visit) error {
	var page integrity
	var verified *api.Verification
	var err error
	switch checkpoint := strings.Trim(v.Form.Get("checkpoint"), "\ufeff \t\r\n"); {
	case !v.posted():
	case v.Form.Has("replay"):
		err = v.api.Do(api.Request{Method: http.MethodPost, Path: "/v1/audit/replay", Query: api.Query("since", v.Form.Get("since"))}, &page.Replay)
	case checkpoint == "":
		err = v.api.Do(api.Request{Method: http.MethodPost, Path: "/v1/audit/verify"}, &verified)
	case !json.Valid([]byte(checkpoint)):
		err = refuse(http.StatusBadRequest, "checkpoint", "the checkpoint is not JSON; paste the whole of a file that was exported here")
	default:
		err = v.api.Do(api.Request{Method: http.MethodPost, Path: "/v1/audit/verify", Body: object{"checkpoint": json.RawMessage(checkpoint)}}, &verified)
	}
	if err := cmp.Or(v.shown(err), v.api.Get(&page.Standing, "/v1/audit")); err != nil {
		return err
	}
	page.Verified = cmp.Or(verified, page.Verified)
	return v.render("integrity", page)
}

func exportCheckpoint(v *visit) error {
	return v.api.Relay(api.Request{Method: http.MethodGet, Path: "/v1/audit/checkpoint"}, v.w, "checkpoint.json")
}
