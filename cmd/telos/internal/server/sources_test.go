package server

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

func complete(t *testing.T, file string, env map[string]string, args ...string) (*Options, error) {
	t.Helper()
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	o := NewOptions(flags)
	name := filepath.Join(t.TempDir(), "telos.yaml")
	if err := os.WriteFile(name, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := flags.Parse(append(args, "--config", name)); err != nil {
		t.Fatal(err)
	}
	return o, o.Complete(func(key string) (string, bool) { value, ok := env[key]; return value, ok })
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	o, err := complete(t, "mqtt: file:1\nhttp: file:2\nws: file:3\nstrict: yes\nmax_queue_bytes: 2MiB\nws-origin: "+
		"[a, b]\nconnect-timeout: 3s\n",
		map[string]string{
			"TELOS_MQTT": "env:1", "TELOS_HTTP": "env:2", "TELOS_MODE": "publish", "TELOS_DB": "",
			"TELOS_ADMIN_TOKEN": "t",
		},
		"--mqtt", "flag:1")
	if err != nil {
		t.Fatal(err)
	}
	if got := []string{o.MQTT, o.HTTP, o.WS, o.AdminToken}; !slices.Equal(got,
		[]string{"flag:1", "env:2", "file:3", "t"}) {
		t.Errorf("got %q", got)
	}
	if o.Limits.QueueBytes != 2<<20 || o.Limits.ConnectTimeout != 3*time.Second ||
		!slices.Equal(o.Origins, []string{"a", "b"}) {
		t.Errorf("got %+v and origins %q", o.Limits, o.Origins)
	}
	if want := map[string]string{"mode": "publish", "strict": "true"}; !maps.Equal(o.settings(), want) {
		t.Errorf("the settings given are %v, want %v", o.settings(), want)
	}
}

func TestConfigFileAsPeopleSaveIt(t *testing.T) {
	const clean = "# Telos\nkeyword-reserve: '!R'\nMax-Connections: 7\n"
	utf16 := []byte{0xFF, 0xFE}
	for _, b := range []byte(clean) {
		utf16 = append(utf16, b, 0)
	}
	for name, file := range map[string]string{
		"BOM": "\xEF\xBB\xBF" + clean, "CRLF": strings.ReplaceAll(clean, "\n", "\r\n"), "UTF-16": string(utf16),
	} {
		if o, err := complete(t, file, nil); err != nil || o.Syntax.Reserve != "!R" || o.Limits.Connections != 7 {
			t.Errorf("%s: got %q, %d, %v", name, o.Syntax.Reserve, o.Limits.Connections, err)
		}
	}
	if _, err := complete(t, "# nothing but a comment\n", nil); err != nil {
		t.Errorf("an empty file: %v", err)
	}
}

func TestBadConfigNamesItsCause(t *testing.T) {
	for file, want := range map[string]string{
		"mqtt: a\nstirct: true":         `line 2: there is no key "stirct"`,
		"strict: maybe":                 `line 1: "maybe" is neither true nor false`,
		"strict: true\nStrict: false":   "line 2: strict is given twice",
		"keyword-reserve: !R":           "put it in quotes",
		"max-packet-size: 0":            "above 0",
		"max-packet-size: 99999999999G": "above 0",
		"listener 1883":                 `write one "flag: value" a line`,
	} {
		if _, err := complete(t, file, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q in it", file, err, want)
		}
	}
	if _, err := complete(t, "", map[string]string{"TELOS_MAX_SESSIONS": "many"}); err == nil ||
		!strings.Contains(err.Error(), "TELOS_MAX_SESSIONS") {
		t.Errorf("a bad variable gives %v", err)
	}
}
