package server

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestHalfAnAnswerIsAnErrorBehindNginx(t *testing.T) {
	for name, start := range map[string]func(http.Handler) *httptest.Server{
		"plain": httptest.NewServer, "TLS": httptest.NewTLSServer,
	} {
		t.Run(name, func(t *testing.T) {
			begun := make(chan struct{})
			upstream := start(fitForProxies(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.WriteString(w, "the first row\n")
				_ = http.NewResponseController(w).Flush()
				select {
				case <-begun:
				case <-r.Context().Done():
				}
				panic(http.ErrAbortHandler)
			})))
			defer upstream.Close()
			client := http.Client{Timeout: 30 * time.Second}
			response, err := client.Get(testenv.StartNginx(t, upstream.URL))
			close(begun)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			if err == nil {
				t.Errorf("%q passed for the whole answer", body)
			}
		})
	}
}
