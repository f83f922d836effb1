package pages

import (
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/web/internal/inprocess"
)

// get reads a route of the API into out. The query is names and values in turn.
func (v *visit) get(out any, path string, query ...string) error {
	return v.call(restclient.Request{Path: path, Query: restclient.Query(query...)}, out)
}

// call makes a request of the API with the user's token, and reads the answer into out. The request ends when the
// browser's does. A refusal is a *restapi.Problem.
func (v *visit) call(request restclient.Request, out any) error {
	return v.send(inprocess.Transport{}, request, out)
}

// relay streams the API's answer to the browser, as a download if filename is set. After an error nothing was sent.
func (v *visit) relay(request restclient.Request, filename string) error {
	return v.send(inprocess.Transport{Relay: v.w, Filename: filename}, request, nil)
}

func (v *visit) send(transport inprocess.Transport, request restclient.Request, out any) error {
	transport.Handler, transport.RemoteAddr = v.server.api, v.r.RemoteAddr
	client := restclient.Client{Token: v.token, HTTP: transport}
	return client.Do(v.r.Context(), request, out)
}
