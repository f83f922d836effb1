package server

import (
	"net/http"

	"github.com/telos-mqtt/telos/web"
)

// withConsole puts the console beside the API.
func (s *Server) withConsole(api http.Handler) http.Handler { return web.New(api, s.log) }
