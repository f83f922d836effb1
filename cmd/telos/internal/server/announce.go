package server

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
)

// Addresses are where a Server listens; a listener that is off has none.
type Addresses struct {
	HTTP  string `json:"http"` // a URL
	MQTT  string `json:"mqtt"`
	MQTTS string `json:"mqtts"`
	WS    string `json:"ws"`
	WSS   string `json:"wss"`
}

// announce writes server.json, by which the command line and scripts find a running server.
func (s *Server) announce() error {
	name := filepath.Join(s.options.DataDir, "server.json")
	data, err := json.Marshal(struct {
		Version int `json:"version"`
		PID     int `json:"pid"`
		Addresses
	}{1, os.Getpid(), s.Addresses})
	if err == nil {
		err = os.WriteFile(name+".new", append(data, '\n'), 0o600)
	}
	if err == nil {
		err = os.Rename(name+".new", name)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	s.closers = append(s.closers, func(context.Context) error { _ = os.Remove(name); return nil })
	a := s.Addresses
	s.log.Info("ready", "version", s.version, "revision", s.Plane.Snapshot().Revision(),
		"http", a.HTTP, "mqtt", a.MQTT, "mqtts", a.MQTTS, "ws", a.WS, "wss", a.WSS)
	return nil
}

// warn says what is unsafe, or surprising, about the way the server was started.
func (s *Server) warn() {
	o, a := s.options, s.Addresses
	public := func(addresses ...string) bool {
		for _, address := range addresses {
			if parsed, err := netip.ParseAddrPort(strings.TrimPrefix(address, "http://")); err == nil && !parsed.Addr().IsLoopback() {
				return true
			}
		}
		return false
	}
	if o.HivePBACCompat {
		s.log.Warn("--hivepbac-compat is unsafe: any client may change settings and clear all reservations, and failed commands are acknowledged")
	}
	switch exposed := public(a.MQTT, a.MQTTS, a.WS, a.WSS); {
	case exposed && o.AllowAnonymous:
		s.log.Warn("--allow-anonymous beyond loopback: whoever can connect may claim any purpose and change any reservation")
	case exposed && s.Plane.Snapshot().Counts().Principals == 0 && o.JWT.JWKS == "" && o.JWT.Issuer == "":
		s.log.Warn("no client can connect beyond loopback yet: add a principal, or give --allow-anonymous")
	}
	if public(a.HTTP) {
		s.log.Warn("the API is served beyond loopback without TLS, so its tokens travel in the clear; see --https")
	}
}

// Greet tells a person where things are and what to try.
func (s *Server) Greet(w io.Writer) {
	o, a, snapshot := s.options, s.Addresses, s.Plane.Snapshot()
	token, store := "in "+filepath.Join(o.DataDir, "admin-token"), "SQLite"
	if o.AdminToken != "" {
		token = "from TELOS_ADMIN_TOKEN"
	}
	if o.Database != "" {
		store = "Postgres"
	}
	fmt.Fprintf(w, "\nTelos %s is running in %s mode, on %s, with %d reservations.\n\n", s.version, snapshot.Settings().Mode, store, snapshot.Counts().Reservations)
	for _, line := range [][2]string{
		{"Console, API", a.HTTP}, {"Admin token", token},
		{"MQTT", a.MQTT}, {"MQTT over TLS", a.MQTTS}, {"WebSocket", a.WS}, {"WebSocket, TLS", a.WSS},
	} {
		if line[1] != "" {
			fmt.Fprintf(w, "  %-15s %s\n", line[0], line[1])
		}
	}
	_, port, err := net.SplitHostPort(a.MQTT)
	if x := o.Syntax; err == nil {
		fmt.Fprintf(w, "\nTry, in another terminal:\n\n  mosquitto_pub -p %s -q 1 -n -t '%s/home/%s%soperational%smarketing%s'\n",
			port, x.Reserve, x.Hash, x.Open, x.Prohibit, x.Close)
		fmt.Fprintf(w, "  mosquitto_sub -p %s -v -t '%s/home/%s%soperational/billing%s' &\n", port, x.AP, x.Hash, x.Open, x.Close)
		fmt.Fprintf(w, "  mosquitto_pub -p %s -t home/power -m 3142\n", port)
	}
	fmt.Fprintln(w)
}
