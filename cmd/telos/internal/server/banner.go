package server

import (
	"fmt"
	"io"
	"net"
	"path/filepath"
)

// Greet tells a person where things are, who gets what, and what to try.
func (s *Server) Greet(w io.Writer) {
	o, a, snapshot := s.options, s.Addresses, s.Plane.Snapshot()
	token, store := "in "+filepath.Join(o.DataDir, "admin-token"), "SQLite"
	if o.AdminToken != "" {
		token = "from TELOS_ADMIN_TOKEN"
	}
	if o.Database != "" {
		store = "Postgres"
	}
	fmt.Fprintf(w, "\nTelos %s is running in %s mode, on %s, with %d reservations.\n\n",
		s.version, snapshot.Settings().Mode, store, snapshot.Counts().Reservations)
	for _, line := range [][2]string{
		{"Console, API", a.HTTP}, {"Admin token", token},
		{"MQTT", a.MQTT}, {"MQTT over TLS", a.MQTTS}, {"WebSocket", a.WS}, {"WebSocket, TLS", a.WSS},
	} {
		if line[1] != "" {
			fmt.Fprintf(w, "  %-15s %s\n", line[0], line[1])
		}
	}
	fmt.Fprintln(w)
	for _, rule := range s.rules() {
		fmt.Fprintf(w, "  %s\n", rule)
	}
	for _, warning := range s.Plane.Undone() {
		fmt.Fprintf(w, "  Warning: %s.\n", warning)
	}
	_, port, err := net.SplitHostPort(a.MQTT)
	if x := o.Syntax; err == nil {
		fmt.Fprintf(w, "\nTry, in another terminal:\n\n  mosquitto_pub -p %s -q 1 -n -t "+
			"'%s/home/%s%soperational%smarketing%s'\n",
			port, x.Reserve, x.Hash, x.Open, x.Prohibit, x.Close)
		fmt.Fprintf(w, "  mosquitto_sub -p %s -v -t '%s/home/%s%soperational/billing%s' &\n", port, x.AP, x.Hash,
			x.Open, x.Close)
		fmt.Fprintf(w, "  mosquitto_pub -p %s -t home/power -m 3142\n", port)
	}
	fmt.Fprintln(w)
}

// rules says in sentences what decides who gets a message, by the settings in force and not by the flags.
func (s *Server) rules() (rules []string) {
	o, snapshot := s.options, s.Plane.Snapshot()
	settings := snapshot.Settings()
	jwt := o.JWT.JWKS != "" || o.JWT.Issuer != ""
	for _, rule := range []struct {
		holds bool
		text  string
	}{
		{settings.Strict, "Strict mode is on: nothing is delivered on unreserved topics."},
		{!settings.Strict, "Strict mode is off: unreserved topics are delivered for any purpose."},
		{settings.ProhibitAncestors, "Prohibiting a purpose also prohibits those above it (prohibit-ancestors)."},
		{settings.DeclaredOnly, "Purposes that the policy does not declare are refused (declared-only)."},
		{o.AllowAnonymous, "Anonymous clients are let in on every listener, and may claim any purpose."},
		{
			!o.AllowAnonymous && !jwt && snapshot.Counts().Principals == 0,
			"Until there is a principal, clients on loopback need no login, and may claim any purpose.",
		},
		{jwt, "Clients may log in with a JWT."},
		{o.TLSRequireClientCert, "The TLS listeners require a client certificate."},
		{o.HivePBACCompat, "Any client may change settings and clear all reservations (hivepbac-compat)."},
		{o.storage.current.given(), "Stored messages are encrypted."},
		{!o.audit.enabled, "The decision log is off."},
		{o.audit.enabled && o.audit.Hold, "Deliveries wait while the decision log cannot keep up."},
	} {
		if rule.holds {
			rules = append(rules, rule.text)
		}
	}
	return rules
}
