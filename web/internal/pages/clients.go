package pages

import (
	"cmp"
	"net/http"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

func clientsPage(v *visit) error {
	return showList[restapi.ClientView](v, "clients", "/v1/clients", nil, "search")
}

func presubscriptionsPage(v *visit) error {
	list, listErr := readList[policies.Presubscription](v, "/v1/presubscriptions", nil)
	declared, err := v.declaredPurposes()
	if err := cmp.Or(listErr, err); err != nil {
		return err
	}
	return v.render("presubscriptions", object{"List": list, "Purposes": declared})
}

func presubscribe(v *visit) (change, error) {
	filter, err := v.typedFilter()
	body := object{
		"client": v.Form.Get("client"), "filter": filter, "purpose": v.Form.Get("purpose"),
		"principal": v.Form.Get("principal"),
	}
	return change{
		Request: restclient.Request{Method: http.MethodPut, Path: "/v1/presubscriptions", Body: body},
		done:    "The presubscription was saved.", then: link("/clients/presubscriptions"),
	}, err
}

func unpresubscribe(v *visit) (change, error) {
	client, filter := v.Form.Get("client"), v.Form.Get("filter")
	return change{
		Request: restclient.Request{
			Method: http.MethodDelete, Path: "/v1/presubscriptions", Body: object{"client": client, "filter": filter},
		},
		review: &review{
			Question: "Remove the presubscription?", Subject: client + " on " + filter, Button: "Remove it",
			Consequence: "The client's plain subscription is left without a purpose, and so gets no reserved topic.",
		},
		done: "The presubscription was removed.", then: link("/clients/presubscriptions"),
	}, nil
}
