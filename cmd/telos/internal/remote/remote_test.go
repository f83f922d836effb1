package remote

import (
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// isolate hides the machine's own variables and data folders, and returns the two folders that take their place.
func isolate(t *testing.T) (first, second string) {
	for _, name := range []string{"SERVER", "TOKEN", "ADMIN_TOKEN", "DATA", "CA_FILE"} {
		t.Setenv("TELOS_"+name, "")
	}
	was := defaultDataDirs
	t.Cleanup(func() { defaultDataDirs = was })
	defaultDataDirs = []string{t.TempDir(), t.TempDir()}
	return defaultDataDirs[0], defaultDataDirs[1]
}

func write(t *testing.T, dir, name, text string) string {
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
}

func wantError(t *testing.T, err error, status int, text string) {
	t.Helper()
	if e, ok := errors.AsType[*exit.Error](err); !ok || e.Status != status || !strings.Contains(e.Message, text) {
		t.Errorf("got %#v, want status %d and %q", err, status, text)
	}
}

func TestConnectFindsServerAndToken(t *testing.T) {
	first, second := isolate(t)
	want := func(o Options, server, token string) {
		t.Helper()
		if c, err := o.Connect(); err != nil || c.Server != server || c.Token != token {
			t.Errorf("%+v: got %+v, %v; want %s with %s", o, c, err, server, token)
		}
	}
	_, err := Options{}.Connect()
	wantError(t, err, exit.Unavailable, "telos serve")

	write(t, second, "server.json", `{"version":1,"http":"http://0.0.0.0:2"}`)
	_, err = Options{}.Connect()
	wantError(t, err, exit.Denied, "admin-token")
	write(t, second, "admin-token", "two\n")
	want(Options{}, "http://127.0.0.1:2", "two")

	write(t, first, "server.json", `{"version":1,"http":"http://127.0.0.1:1"}`)
	write(t, first, "admin-token", "\ufeffone\r\n")
	want(Options{}, "http://127.0.0.1:1", "one")
	want(Options{DataDir: second}, "http://127.0.0.1:2", "two")
	want(Options{Server: "localhost:2/"}, "http://localhost:2", "two")
	want(Options{Server: "https://telos.example", DataDir: first}, "https://telos.example", "one")

	_, err = Options{Server: "https://telos.example"}.Connect()
	wantError(t, err, exit.Denied, "no token for that server")
	_, err = Options{Server: "mqtt://telos.example", Token: "t"}.Connect()
	wantError(t, err, exit.Usage, "--server")

	t.Setenv("TELOS_ADMIN_TOKEN", "admin")
	want(Options{}, "http://127.0.0.1:1", "admin")
	t.Setenv("TELOS_TOKEN", "scoped")
	t.Setenv("TELOS_SERVER", "https://telos.example/api/")
	want(Options{}, "https://telos.example/api", "scoped")
	want(Options{Token: "flag"}, "https://telos.example/api", "flag")

	write(t, first, "server.json", `{"version":2}`)
	if _, err := readAddress(first); err == nil || !strings.Contains(err.Error(), "newer Telos") {
		t.Errorf("a newer server.json gives %v", err)
	}
}

func serve(t *testing.T, handler http.HandlerFunc) (*restclient.Client, *httptest.Server) {
	isolate(t)
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	c, err := Options{Server: server.URL, Token: "secret"}.Connect()
	if err != nil {
		t.Fatal(err)
	}
	return c, server
}

func TestProblemsBecomePlainErrors(t *testing.T) {
	for _, c := range []struct {
		code   int
		body   string
		status int
		text   string
	}{
		{400, `{"detail":"bad","errors":[{"location":"a.rego:3","message":"why"}]}`, exit.Failed, "bad\na.rego:3: why"},
		{401, `{"title":"Unauthorized"}`, exit.Denied, "Unauthorized (check --token"},
		{404, `{"detail":"no \u001b[2J"}`, exit.NotFound, `no \x1b[2J`},
		{412, `{"detail":"changed"}`, exit.Conflict, "changed"},
		{502, `<html>`, exit.Unavailable, "502 Bad Gateway"},
		{302, ``, exit.Failed, "302 Found"},
	} {
		client, _ := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/login")
			http.Error(w, c.body, c.code)
		})
		wantError(t, client.Get(t.Context(), "/v1/x", nil, nil), c.status, c.text)
	}
	client, server := serve(t, http.NotFound)
	server.Close()
	wantError(t, client.Get(t.Context(), "/v1/x", nil, nil), exit.Unavailable, "cannot reach the server at "+server.URL)
}

func TestListFollowsPagesAndKeepsItsQuery(t *testing.T) {
	client, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer secret" || r.FormValue("filter") != "a/+/#" {
			t.Errorf("got %v with %v", r.URL, r.Header)
		}
		fmt.Fprint(w, map[string]string{"": `{"items":[1,2],"next":"a b"}`, "a b": `{"items":[],"next":"c"}`,
			"c": `{"items":[3],"next":""}`}[r.FormValue("cursor")])
	})
	var got []int
	for item, err := range restclient.List[int](t.Context(), client, "/v1/x", url.Values{"filter": {"a/+/#"}}) {
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, item)
	}
	if !slices.Equal(got, []int{1, 2, 3}) {
		t.Errorf("got %v", got)
	}
}

func TestCAFile(t *testing.T) {
	dir, _ := isolate(t)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	get := func(caFile string) error {
		client, err := Options{Server: server.URL, Token: "t", CAFile: caFile}.Connect()
		if err != nil {
			return err
		}
		return client.Get(t.Context(), "/", nil, nil)
	}
	wantError(t, get(""), exit.Unavailable, "give --ca-file")
	wantError(t, get(write(t, dir, "empty.pem", "")), exit.Usage, "no PEM certificate")
	if err := get(write(t, dir, "ca.pem",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))); err != nil {
		t.Error(err)
	}
}
