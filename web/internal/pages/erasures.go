package pages

import (
	"net/http"
	"net/url"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/web/internal/session"
)

func erasuresPage(v *visit) error {
	return showList[restapi.Erasure](v, "erasures", "/v1/erasures", nil)
}

// erase shows who would be notified, and erases once that is confirmed.
func erase(v *visit) error {
	request := restclient.Request{
		Method: http.MethodPost, Path: "/v1/erasures", Body: object{
			"filter": v.Form.Get("filter"), "note": v.Form.Get("note"),
		},
	}
	confirmed := v.Form.Has("confirmed")
	if !confirmed {
		request.Query = restclient.Query("dry_run", "true")
	}
	var erasure restapi.ErasureView
	if err := v.call(request, &erasure); err != nil {
		return v.showFormAgain(err, erasuresPage)
	}
	if !confirmed {
		return v.render("erasure", erasure)
	}
	done := "The stored messages were erased."
	if len(erasure.Unreached) > 0 {
		done = "The stored messages were erased only on the nodes that confirmed."
	}
	// The erasure's own page shows the warnings that are stored with it.
	return v.finish(link("/audit/erasures/one", "id", erasure.ID), session.Notice{
		Text: done, Warnings: []string{"An erasure withdraws no consent: new messages are decided as before."},
	})
}

func (v *visit) erasureRoute() string { return "/v1/erasures/" + url.PathEscape(v.Form.Get("id")) }

func erasurePage(v *visit) error {
	var erasure restapi.ErasureView
	if err := v.get(&erasure, v.erasureRoute()); err != nil {
		return err
	}
	return v.render("erasure", erasure)
}

func confirmErasure(v *visit) error {
	body := object{"client": v.Form.Get("client"), "principal": v.Form.Get("principal")}
	var erasure restapi.ErasureView
	if err := v.call(restclient.Request{Method: http.MethodPost, Path: v.erasureRoute() + "/confirmations", Body: body},
		&erasure); err != nil {
		return v.showFormAgain(err, erasurePage)
	}
	return v.finish(link("/audit/erasures/one", "id", erasure.ID), session.Notice{
		Text: "The confirmation was recorded.",
	})
}
