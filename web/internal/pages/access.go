package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

func principalsPage(v *visit) error {
	return showList[restapi.PrincipalView](v, "principals", "/v1/principals", nil, "search")
}

func rolesPage(v *visit) error { return showList[restapi.RoleView](v, "roles", "/v1/roles", nil) }

func principalRoute(name string) string { return "/v1/principals/" + url.PathEscape(name) }

// principalForm is what the forms that make principals show.
type principalForm struct {
	Roles []restapi.RoleView
	First bool // there is no principal yet
}

func newPrincipalForm(v *visit) (principalForm, error) {
	var roles restapi.Page[restapi.RoleView]
	var status restapi.Status
	err := cmp.Or(v.requireScope(v.User.IsAdmin()), v.get(&roles, "/v1/roles"), v.get(&status, "/v1/status"))
	return principalForm{Roles: roles.Items, First: status.Principals == 0}, err
}

func principalPage(v *visit) error {
	form, err := newPrincipalForm(v)
	if err != nil {
		return err
	}
	if name := v.Form.Get("name"); name != "" && !v.posted() {
		var p restapi.PrincipalView
		if err := v.get(&p, principalRoute(name)); err != nil {
			return err
		}
		v.Form["roles"], v.Form["revision"] = p.Roles, []string{fmt.Sprint(p.Revision)}
	}
	// A role that the policy no longer defines is offered too, or saving the form would drop it.
	for _, name := range v.Form["roles"] {
		if !slices.ContainsFunc(form.Roles, func(r restapi.RoleView) bool { return r.Name == name }) {
			form.Roles = append(form.Roles, restapi.RoleView{Name: name})
		}
	}
	return v.render("principal", form)
}

func putPrincipal(v *visit) (change, error) {
	name, revision := v.Form.Get("name"), v.Form.Get("revision")
	if name == "" {
		return change{}, refuse(http.StatusBadRequest, "name", "enter a name")
	}
	if revision == "" && v.get(&restapi.PrincipalView{}, principalRoute(name)) == nil {
		return change{}, refuse(http.StatusConflict, "name",
			"there is a principal %.120q already; edit it from the list", name)
	}
	body := object{"roles": v.formList("roles")}
	if password := v.Form.Get("password"); password != "" {
		body["password"] = password
	}
	return change{
		Request: restclient.Request{Method: http.MethodPut, Path: principalRoute(name), Body: body, IfMatch: revision},
		done:    "The principal was saved.", then: link("/access"),
	}, nil
}

func deletePrincipal(v *visit) (change, error) {
	name := v.Form.Get("name")
	return change{
		Request: restclient.Request{Method: http.MethodDelete, Path: principalRoute(name)},
		review: &review{
			Question: "Remove the principal?", Subject: name, Button: "Remove it",
			Consequence: "Its clients lose their rights at once, and its password and presubscriptions are deleted.",
		},
		done: "The principal was removed.", then: link("/access"),
	}, nil
}

func tokensPage(v *visit) error { return showList[restapi.TokenView](v, "tokens", "/v1/tokens", nil) }

func createToken(v *visit) (change, error) {
	body := object{
		"name": v.Form.Get("name"), "scope": v.Form.Get("scope"), "filters": splitList(v.Form.Get("filters"), "\n"),
	}
	expires, err := v.timeField("expires_at")
	if expires != nil {
		body["expires_at"] = expires
	}
	return change{
		Request: restclient.Request{Method: http.MethodPost, Path: "/v1/tokens", Body: body},
		done:    "The token was made.", then: link("/access/tokens"),
	}, err
}

func revokeToken(v *visit) (change, error) {
	name := v.Form.Get("name")
	return change{
		Request: restclient.Request{Method: http.MethodDelete, Path: "/v1/tokens/" + url.PathEscape(name)},
		review: &review{
			Question: "Revoke the token?", Subject: name, Button: "Revoke it",
			Consequence: "It stops working at once, and whoever is signed in to the console with it is signed out.",
		},
		done: "The token was revoked.", then: link("/access/tokens"),
	}, nil
}
