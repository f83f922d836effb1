package server

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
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
	write := func() error {
		if err := os.WriteFile(name+".new", append(data, '\n'), 0o600); err != nil {
			return err
		}
		return os.Rename(name+".new", name)
	}
	if err == nil {
		err = write()
	}
	stopTrying := func() {}
	if diskfull.Caused(err) {
		s.log.Warn("there is no room for server.json yet, so the command line needs --server", "error", err)
		_ = os.Remove(name) // one that a crash left names another address
		stopTrying = keepTrying(write)
	} else if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	s.closers = append(s.closers, func(context.Context) error {
		stopTrying()
		_ = os.Remove(name)
		return nil
	})
	a := s.Addresses
	settings := s.Plane.Snapshot().Settings()
	s.log.Info("ready", "version", s.version, "revision", s.Plane.Snapshot().Revision(), "mode", settings.Mode,
		"strict", settings.Strict, "prohibit_ancestors", settings.ProhibitAncestors, "declared_only",
		settings.DeclaredOnly,
		"http", a.HTTP, "mqtt", a.MQTT, "mqtts", a.MQTTS, "ws", a.WS, "wss", a.WSS)
	return nil
}

// keepTrying repeats step each second until it succeeds, or stop is called.
func keepTrying(step func() error) (stop func()) {
	stopped, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for step() != nil {
			select {
			case <-stopped:
				return
			case <-time.After(time.Second):
			}
		}
	}()
	return func() {
		close(stopped)
		<-done
	}
}

// warnOfRisks says what is unsafe, or surprising, about the way the server was started.
func (s *Server) warnOfRisks() {
	o, a := s.options, s.Addresses
	public := func(addresses ...string) bool {
		for _, address := range addresses {
			if parsed, err := netip.ParseAddrPort(strings.TrimPrefix(address, "http://")); err == nil &&
				!parsed.Addr().IsLoopback() {
				return true
			}
		}
		return false
	}
	if o.HivePBACCompat {
		s.log.Warn("--hivepbac-compat is unsafe: any client may change settings and clear all reservations, and " +
			"failed commands are acknowledged")
	}
	switch exposed := public(a.MQTT, a.MQTTS, a.WS, a.WSS); {
	case exposed && o.AllowAnonymous:
		s.log.Warn("--allow-anonymous beyond loopback: whoever can connect may claim any purpose and change any " +
			"reservation")
	case exposed && s.Plane.Snapshot().Counts().Principals == 0 && o.JWT.JWKS == "" && o.JWT.Issuer == "":
		s.log.Warn("no client can connect beyond loopback yet: add a principal, or give --allow-anonymous")
	}
	if o.TLSRequireClientCert && (a.MQTT != "" || a.WS != "") {
		s.log.Warn("--mqtt and --ws let a password in without a certificate; " +
			"give --mqtt '' and no --ws to require one of every client")
	}
	if public(a.HTTP) {
		s.log.Warn("the API is served beyond loopback without TLS, so its tokens travel in the clear; see --https")
	}
}
