package server

import (
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
)

func TestTheLoginKeyIsKeptAwayFromTheDatabase(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the configuration folder is found differently elsewhere")
	}
	home, data := t.TempDir(), t.TempDir()
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(data, link); err != nil {
		t.Fatal(err)
	}
	type config = controlplane.LoginKeyConfig
	for name, c := range map[string]struct {
		home, db, flag string
		want           config
		warns          bool
	}{
		"SQLite":                   {home: home, want: config{File: home + "/.config/telos/login-key", Optional: true}},
		"the home is the data":     {home: data},
		"the home links to it":     {home: link},
		"the home does not exist":  {home: home + "/none"},
		"no home":                  {},
		"Postgres":                 {db: "postgres://", want: config{File: data + "/login-key", Optional: true}},
		"named":                    {flag: home + "/k", want: config{File: home + "/k"}},
		"named, beside the SQLite": {flag: link + "/k", want: config{File: link + "/k"}, warns: true},
		"off":                      {home: home, flag: "Off", want: config{Forget: true}},
	} {
		t.Setenv("XDG_CONFIG_HOME", "")
		t.Setenv("HOME", c.home)
		var log strings.Builder
		o := Options{DataDir: data, Database: c.db, LoginKey: c.flag}
		got := o.loginKeyConfig(slog.New(slog.NewTextHandler(&log, nil)))
		if got != c.want || c.warns != (log.Len() > 0) {
			t.Errorf("%s: got %+v, want %+v; it logged %q", name, got, c.want, &log)
		}
	}
}
