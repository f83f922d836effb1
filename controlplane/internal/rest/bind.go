package rest

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/telos-mqtt/telos/controlplane/internal/binding"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

const (
	// fileFactor is how many times larger than other bodies an imported file may be.
	fileFactor = 32
	bodyTime   = 30 * time.Second
	fileTime   = 5 * time.Minute
)

// bind fills the struct that into points to from a request. Package binding explains the tags. The body is read as JSON
// whatever its Content-Type, because curl -d sends another.
func (s *server) bind(w http.ResponseWriter, r *http.Request, into any) error {
	err := s.bindBody(w, r, into)
	if err != nil {
		return err
	}
	binding.Path(into, func(name string) string {
		value := chi.URLParam(r, name)
		if r.URL.RawPath != "" { // then chi has matched the path as it was sent
			value, _ = url.PathUnescape(value)
		}
		return value
	})
	return binding.Query(into, r.URL.RawQuery)
}

func (s *server) bindBody(w http.ResponseWriter, r *http.Request, into any) (err error) {
	file := binding.File(into)
	if file != nil {
		*file, err = openBody(w, r, s.MaxBodyBytes*fileFactor, fileTime)
		return err
	}
	data, err := readBody(w, r, s.MaxBodyBytes, bodyTime)
	if err != nil {
		return err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return policies.Refuse(policies.Invalid, "the body: %v", err)
	}
	if strings.TrimSpace(text) == "" {
		return nil
	}
	return binding.JSON(into, []byte(text))
}
