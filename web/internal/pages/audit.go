package pages

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// decisionQuery returns the API's query for the filters of the page. A purpose includes those under it unless the
// form says otherwise, since that is what a reservation or a withdrawal covers.
func (v *visit) decisionQuery() url.Values {
	query, purpose := v.query("client", "principal", "allowed", "kind", "since", "until"), "purpose_under"
	if v.Has("match", "exact") {
		purpose = "purpose"
	}
	maps.Copy(query, restclient.Query(purpose, v.Form.Get("purpose")))
	return v.withTopics(query)
}

// withTopics adds to query each line of each topic field. Blanks are kept, since they count in MQTT.
func (v *visit) withTopics(query url.Values) url.Values {
	for line := range strings.Lines(strings.Join(v.Form["topic"], "\n")) {
		if strings.TrimSpace(line) != "" {
			query.Add("topic", strings.TrimRight(line, "\r\n"))
		}
	}
	return query
}

func decisionsPage(v *visit) error {
	var list restapi.PageDecision
	err := v.readPage(&list, "/v1/decisions", v.decisionQuery())
	if err != nil {
		return err
	}
	form := v.r.URL.Query()
	form.Del("cursor")
	return v.render("decisions", object{
		"List": list, "Filtered": len(v.decisionQuery()) > 0, "Export": withQuery(link("/audit/export"), form),
	})
}

func exportDecisions(v *visit) error {
	return v.relay(restclient.Request{Path: "/v1/decisions/export", Query: v.decisionQuery()}, "decisions.jsonl")
}

func changesPage(v *visit) error {
	return showList[restapi.ChangeView](v, "changes", "/v1/changes", restclient.Query("order", "newest"),
		"filter", "kind")
}

// reportsPage shows the form, or the report that it asks for.
func reportsPage(v *visit) error {
	if err := v.requireScope(v.User.MayAudit()); err != nil {
		return err
	}
	format := v.Form.Get("format")
	if format == "" {
		return v.render("reports", nil)
	}
	report, filename, query := "access", "", v.query("since", "until", "format")
	switch {
	case v.Has("report", "processing"):
		report = "processing"
	case v.Has("report", "withdrawal"):
		report, query = "withdrawal", v.query("purpose", "revision", "format")
	}
	if format == "csv" || format == "json" {
		filename = report + "-report." + format
	}
	err := v.relay(restclient.Request{Path: "/v1/reports/" + report, Query: v.withTopics(query)}, filename)
	if err == nil {
		return nil
	}
	return v.showFormAgain(err, func(v *visit) error { return v.render("reports", nil) })
}

type integrity struct {
	restapi.Standing
	Replay *restapi.Replay
}

// integrityPage shows how the logs stand, after running the check that was posted, if any.
func integrityPage(v *visit) error {
	var page integrity
	var verified *restapi.Verification
	var err error
	switch checkpoint := strings.Trim(v.Form.Get("checkpoint"), "\ufeff \t\r\n"); {
	case !v.posted():
	case v.Form.Has("replay"):
		err = v.call(restclient.Request{Method: http.MethodPost, Path: "/v1/audit/replay",
			Query: restclient.Query("since", v.Form.Get("since"))}, &page.Replay)
	case checkpoint == "":
		err = v.call(restclient.Request{Method: http.MethodPost, Path: "/v1/audit/verify"}, &verified)
	case !json.Valid([]byte(checkpoint)):
		err = refuse(http.StatusBadRequest, "checkpoint",
			"the checkpoint is not JSON; paste the whole of a file that was exported here")
	default:
		err = v.call(restclient.Request{Method: http.MethodPost, Path: "/v1/audit/verify",
			Body: object{"checkpoint": json.RawMessage(checkpoint)}}, &verified)
	}
	if err := cmp.Or(v.keepRefusal(err), v.get(&page.Standing, "/v1/audit")); err != nil {
		return err
	}
	page.Verified = cmp.Or(verified, page.Verified)
	return v.render("integrity", page)
}

func exportCheckpoint(v *visit) error {
	return v.relay(restclient.Request{Path: "/v1/audit/checkpoint"}, "checkpoint.json")
}
