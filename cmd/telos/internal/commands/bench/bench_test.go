package bench

import (
	"io"
	"strings"
	"testing"
)

func TestBenchAddresses(t *testing.T) {
	for given, want := range map[string]string{
		"localhost":             "localhost:1883",
		"127.0.0.1:9":           "127.0.0.1:9",
		"::1":                   "[::1]:1883",
		"mqtt://[::1]":          "[::1]:1883",
		"MQTTS://localhost/":    "localhost:8883",
		"mqtts://localhost:443": "localhost:443",
		"ws://localhost":        "",
		"mqtt://a:b@localhost":  "",
		"mqtt://localhost/a":    "",
		"":                      "",
	} {
		got, config, err := brokerAddress(given, "")
		secure := strings.HasPrefix(strings.ToLower(given), "mqtts")
		if got != want || (err != nil) != (want == "") || (config != nil) != secure {
			t.Errorf("%q gives %q, TLS %v, %v; want %q", given, got, config != nil, err, want)
		}
	}
}

func TestBenchChecksItsFlagsBeforeItConnects(t *testing.T) {
	for flags, want := range map[string]string{
		"--reservations 200":           "need --purposes",
		"--purposes --reservations 10": "from 125 (one for each group)",
		"--payload 1":                  "payload is 1",
		"--groups 0 --purposes":        "groups is 0",
		"--prefix #":                   "plain topic",
		"--rate 5":                     "needs --devices",
		"--devices 5 --qos 1":          "does not go with --devices",
		"--devices 1000001":            "from 1 to 1000000",
		"--devices 5 --token t":        "need --purposes",
		"--ca x.pem":                   "mqtts://",
	} {
		cmd := NewBenchCommand()
		cmd.SetArgs(append(strings.Fields(flags), "127.0.0.1:0"))
		cmd.SetOut(io.Discard)
		cmd.SetErr(io.Discard)
		if err := cmd.Execute(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want a mention of %q", flags, err, want)
		}
	}
}
