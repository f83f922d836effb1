package web

import (
	"log/slog"
	"net/http"
	"strings"

	"github.com/telos-mqtt/telos/web/internal/pages"
)

// New returns a handler that serves the console under /console/, leads / to
// it, and leaves every other path to api. The console reads and writes through
// api alone, with the token of whoever is signed in.
func New(api http.Handler, log *slog.Logger) http.Handler {
	console := pages.New(api, log)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case strings.HasPrefix(path, pages.Root+"/"):
			console.ServeHTTP(w, r)
		case (path == "/" || path == pages.Root) && (r.Method == http.MethodGet || r.Method == http.MethodHead):
			http.Redirect(w, r, pages.Root+"/", http.StatusSeeOther)
		default:
			api.ServeHTTP(w, r)
		}
	})
}
