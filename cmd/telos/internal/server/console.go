package server

import (
	"net/http"

	"github.com/telos-mqtt/telos/web"
)

// withConsole puts the console beside the API, both fit to run behind a proxy.
func (s *Server) withConsole(api http.Handler) http.Handler {
	return fitForProxies(web.New(api, s.log))
}
