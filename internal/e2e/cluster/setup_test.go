//go:build unix

package cluster

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nkeys"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestFlagsThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	nobody := testenv.FreeAddr(t)
	cluster := "--db postgres://" + nobody + "/x --nats nats://" + nobody + " "
	for flags, cause := range map[string]string{
		"--nats nats://" + nobody:        "--nats needs a Postgres database",
		"--role broker":                  "--role is for a node of a cluster",
		cluster + "--role boss":          "--role is all, broker or control",
		cluster + "--node a.b":           "--node takes 1 to 64 letters",
		cluster + "--cluster a*":         "--cluster takes 1 to 64 letters",
		cluster + "--lease 1ms":          "--lease is from 500ms to 20s",
		cluster + "--nats-replicas 6":    "--nats-replicas is at most 5",
		cluster + "--nats-cert some.pem": "--nats-cert and --nats-key go together",
		cluster + "--nats-ca absent.pem": "--nats-ca: open absent.pem",
	} {
		(&node{Server: harness.New(t, strings.Fields(flags)...)}).refusesToStart(t, cause)
	}
}

func TestRolesAndNames(t *testing.T) {
	s := prepare(t)
	s.a.Flags = append(s.a.Flags, "--role", "control")
	s.b.Flags = append(s.b.Flags, "--role", "broker")
	s.c.Flags = append(s.c.Flags, "--role", "broker", "--node", "")
	s.start(longLease...)
	equal(t, "the control node's MQTT address", s.a.MQTT, "")
	refused := s.b.Call(http.MethodGet, "/v1/reservations", nil)
	equal(t, "the API on a broker", refused.Status, http.StatusNotFound)
	contains(t, refused.Body, "--role broker")
	equal(t, "a broker's front page", s.b.Call(http.MethodGet, "/", nil).Status, http.StatusNotFound)
	equal(t, "policies installed by three nodes at once", len(s.a.List("/v1/changes")), 1)

	car, c := s.b.client(t), s.c.client(t)
	car.Command("!RESERVE/cars/HASH{research}")
	equal(t, "a broker's command on the control node", s.a.Explain("cars/7", "marketing").Reason, "not_allowed")
	c.Subscribe("!AP/cars/#{research}", 1)
	car.Retain("cars/7", "here")
	c.Expect("here")
	equal(t, "messages on the control node", s.a.Metric("telos_cluster_messages_total"), 0)

	before := pairs(s.a.List("/v1/nodes"), "name", "role")
	contains(t, before, "a@control", "b@broker", "node-")
	s.c.Restart()
	equal(t, "nodes after a restart", pairs(s.a.List("/v1/nodes"), "name", "role"), before)

	s.node("b").refusesToStart(t, `another process is running as the node "b"`)
	(&node{Server: harness.New(t, "--db", s.database)}).refusesToStart(t, "in use by another Telos process", "--nats")
	elsewhere := s.postgres.NewDatabase(t)
	s.node("d", "--db", elsewhere).refusesToStart(t, "belongs to another database")
	s.node("a", "--db", elsewhere, "--cluster", "second").up(t)
	s.b.Stop()
	s.b.Flags = append(s.b.Flags, "--node", "renamed")
	s.b.refusesToStart(t, `belongs to the node "b"`)
}

func TestNATSWithTLSAndPassword(t *testing.T) {
	const password = "s3cret-of-nats"
	authority := harness.NewAuthority(t)
	server, own := authority.Issue("127.0.0.1"), authority.Issue("telos")
	s := prepare(t, fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true, timeout: 20 }",
		server.File, server.KeyFile, authority.File),
		fmt.Sprintf("authorization { user: telos, password: %q, timeout: 20 }", password))
	url, trust := "tls://telos:"+password+"@"+s.nats.Addr(), []string{"--nats-ca", authority.File}
	secure := append([]string{"--nats", url, "--nats-cert", own.File, "--nats-key", own.KeyFile}, trust...)
	s.start(append(secure, longLease...)...)
	c := s.b.client(t)
	c.Subscribe("news", 1)
	s.a.client(t).Publish("news", "over TLS", 1)
	c.Expect("over TLS")

	tried := []*node{
		s.node("d", append(secure, "--nats", strings.Replace(url, password, password+"-wrong", 1))...),
		s.node("d", append(secure, "--nats-ca", harness.NewAuthority(t).File)...),
		s.node("d", append(trust, "--nats", url)...),
		s.node("d", "--nats", "nats://telos:"+password+"%zz@"+s.nats.Addr()),
		s.node("d", "--nats", "nats://telos:"+password+"@"+testenv.FreeAddr(t)),
	}
	for _, n := range tried {
		n.refusesToStart(t, "cannot connect to NATS")
	}
	s.nats.Kill()
	s.a.AwaitLog("NATS is unreachable")
	for _, n := range append(tried, s.nodes()...) {
		equal(t, "the password is in a log", strings.Contains(n.Log(), password), false)
	}
}

func TestNATSWithCredentialsFile(t *testing.T) {
	config, creds := operatorMode(t)
	s := prepare(t, config...)
	s.node("d").refusesToStart(t, "cannot connect to NATS", "uthorization")
	s.start(append([]string{"--nats-creds", creds}, longLease...)...)
	c := s.b.client(t)
	c.Subscribe("news", 1)
	s.a.client(t).Publish("news", "signed in", 1)
	c.Expect("signed in")
}

// operatorMode returns the configuration of a NATS that trusts a new operator, and a credentials file for it.
func operatorMode(t *testing.T) (config []string, creds string) {
	pair := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		key, err := create()
		equal(t, "making a key", err, nil)
		public, err := key.PublicKey()
		equal(t, "reading a key", err, nil)
		return key, public
	}
	operator, operatorID := pair(nkeys.CreateOperator)
	account, accountID := pair(nkeys.CreateAccount)
	_, systemID := pair(nkeys.CreateAccount)
	user, userID := pair(nkeys.CreateUser)
	token := func(signer nkeys.KeyPair, subject, claims string) string {
		issuer, _ := signer.PublicKey() // it has worked above
		encode := base64.RawURLEncoding.EncodeToString
		text := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." +
			encode(fmt.Appendf(nil, `{"iss":%q,"sub":%q,"nats":{"version":2,%s}}`, issuer, subject, claims))
		signature, err := signer.Sign([]byte(text))
		equal(t, "signing", err, nil)
		return text + "." + encode(signature)
	}
	const unlimited = `"subs":-1,"data":-1,"payload":-1`
	seed, err := user.Seed()
	equal(t, "reading the seed", err, nil)
	creds = filepath.Join(t.TempDir(), "telos.creds")
	text := fmt.Sprintf("-----BEGIN NATS USER JWT-----\n%s\n------END NATS USER JWT------\n\n-----BEGIN USER NKEY "+
		"SEED-----\n%s\n------END USER NKEY SEED------\n",
		token(account, userID, `"type":"user",`+unlimited), seed)
	equal(t, "writing the credentials", os.WriteFile(creds, []byte(text), 0o600), nil)
	return []string{
		fmt.Sprintf("operator: %q\nsystem_account: %q\nresolver: MEMORY",
			token(operator, operatorID, `"type":"operator"`), systemID),
		fmt.Sprintf("resolver_preload { %s: %q, %s: %q }", systemID, token(operator, systemID, `"type":"account"`),
			accountID,
			token(operator, accountID,
				`"type":"account","limits":{"conn":-1,"mem_storage":-1,"disk_storage":-1,"streams":-1,"consumer":-1,`+
					unlimited+`}`)),
	}, creds
}

func TestReplicasOutliveANATSServer(t *testing.T) {
	t.Parallel()
	routes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	var (
		servers []*testenv.NATSServer
		urls    []string
	)
	for i, route := range routes {
		server := testenv.StartNATS(t, fmt.Sprintf(`server_name: n%d
cluster { name: test, listen: %q, routes: ["nats://%s"] }`, i, route, strings.Join(routes, `", "nats://`)))
		servers, urls = append(servers, server), append(urls, "nats://"+server.Addr())
	}
	s := prepareOn(t, servers[0]).start(append([]string{"--nats", strings.Join(urls, ","), "--nats-replicas", "3"},
		longLease...)...)
	load := s.startTraffic()
	servers[0].Kill()
	load.flows()
	load.end()
}
