package pages

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/secretfile"
	"github.com/telos-mqtt/telos/web/internal/session"
)

func secretsPage(v *visit) error {
	form, err := newPrincipalForm(v)
	if err != nil {
		return err
	}
	return v.render("secrets", form)
}

// generateSecrets answers with a download, so that the secrets are kept in no session and shown on no page.
func generateSecrets(v *visit) error {
	query := restclient.Query("replace", fmt.Sprint(v.Form.Has("replace")))
	if roles := v.Form["roles"]; len(roles) > 0 {
		query["roles"] = roles
	}
	var result restapi.Result
	err := v.call(restclient.Request{
		Method: http.MethodPost, Path: "/v1/principals/generate", Query: query,
		Body: strings.NewReader(v.Form.Get("names")),
	}, &result)
	if err != nil {
		return v.showFormAgain(err, secretsPage)
	}
	v.server.sessions.SwapNotice(v.Session.ID, &session.Notice{
		Text:     fmt.Sprintf("The secrets were downloaded. Revision %d is in force.", result.Revision),
		Warnings: result.Warnings,
	})
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="secrets.csv"`)
	_, _ = v.w.Write(secretfile.CSV(result.Secrets)) // it fails only if the browser has gone
	return nil
}
