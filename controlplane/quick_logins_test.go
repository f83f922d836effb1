package controlplane_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// importedArgon is Argon2's test vector for "password". Like a hash from an earlier release, it has no quick hash.
const importedArgon = "$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4"

func newKeyFile(t *testing.T) controlplane.LoginKeyConfig {
	return controlplane.LoginKeyConfig{File: filepath.Join(t.TempDir(), "login-key")}
}

func (s *site) slowLogins() string {
	return regexp.MustCompile(`\ntelos_slow_logins_total (\d+)`).FindStringSubmatch(s.get("/metrics").text)[1]
}

// quickHashes returns how many the database holds.
func (s *site) quickHashes() (count int) {
	driver, source := "pgx", s.config.DatabaseURL
	if source == "" {
		driver, source = "sqlite", filepath.Join(s.config.DataDir, "telos.db")+"?_pragma=busy_timeout(5000)"
	}
	db, err := sql.Open(driver, source)
	must(s.t, err)
	defer db.Close()
	must(s.t, db.QueryRow("SELECT count(*) FROM quick_hashes").Scan(&count))
	return count
}

func TestAPasswordNeedsNoSlowHashAfterARestart(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config.LoginKey = newKeyFile(t)
		s := start(t, config)
		s.do("PUT /v1/principals/set", `{"password":"right"}`)
		s.do("PUT /v1/principals/set?dry_run=true", `{"password":"tried"}`)
		s.do("POST /v1/principals/import", "imported:"+importedArgon)
		s.login("imported", "password")
		equal(t, "slow logins at first", s.slowLogins(), "1")
		eventually(t, "both are stored without a clean stop", func() bool { return s.quickHashes() == 2 })
		s.do("PUT /v1/principals/set", `{"roles":["car"]}`)

		s = s.restart()
		s.loginFails(credentials("set", "tried"), policies.Unauthenticated, "wrong")
		s.login("set", "right")
		s.login("imported", "password")
		equal(t, "slow logins after a restart", s.slowLogins(), "0")

		// An import leaves the old quick hash in the database, as a node of an earlier release does.
		s.do("POST /v1/principals/import", "set:"+importedArgon)
		s.do("PUT /v1/principals/imported", `{"password":""}`)
		for range 2 {
			s.loginFails(credentials("set", "right"), policies.Unauthenticated, "wrong")
			s.loginFails(credentials("imported", "password"), policies.Unauthenticated, "wrong")
			s = s.restart()
		}
		s.do("DELETE /v1/principals/set", "")
		eventually(t, "none is left", func() bool { return s.quickHashes() == 0 })
	})
}

func TestStoredQuickHashesAreUselessWithoutTheKey(t *testing.T) {
	key := newKeyFile(t)
	s := start(t, controlplane.Config{LoginKey: key})
	s.do("PUT /v1/principals/car", `{"password":"right"}`)
	must(t, s.Close())
	secret, err := os.ReadFile(key.File)
	must(t, err)
	database, err := os.ReadFile(filepath.Join(s.config.DataDir, "telos.db"))
	must(t, err)
	equal(t, "the database holds the key", strings.Contains(string(database), strings.TrimSpace(string(secret))), false)

	for _, step := range []struct {
		what   string
		key    controlplane.LoginKeyConfig
		slow   string
		stored int
	}{
		{"no key", controlplane.LoginKeyConfig{}, "1", 1},
		{"a default that cannot be made", controlplane.LoginKeyConfig{File: key.File + "/x", Optional: true}, "1", 1},
		{"the first key", key, "0", 1},
		{"another key", newKeyFile(t), "1", 1},
		{"switched off", controlplane.LoginKeyConfig{Forget: true}, "1", 0},
	} {
		s.config.LoginKey = step.key
		s = s.restart()
		s.login("car", "right")
		equal(t, "slow logins with "+step.what, s.slowLogins(), step.slow)
		must(t, s.Close())
		equal(t, "quick hashes with "+step.what, s.quickHashes(), step.stored)
	}
}

func TestAWeakLoginKeyStopsTheStart(t *testing.T) {
	key := newKeyFile(t)
	must(t, os.WriteFile(key.File, []byte("hunter2\n"), 0o600))
	_, err := controlplane.Open(t.Context(), quiet(t, controlplane.Config{LoginKey: key}))
	if err == nil || !strings.Contains(err.Error(), "32 to 1024 random") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}

func TestANodeUsesTheQuickHashesOfAnother(t *testing.T) {
	t.Parallel()
	url, key := testenv.PostgresURL(t), newKeyFile(t)
	var nodes []*site
	for _, name := range []string{"a", "b"} {
		config := asNode(url, name, longLease)
		config.LoginKey = key
		nodes = append(nodes, startNode(t, config))
	}
	a, b := nodes[0], nodes[1]
	a.do("PUT /v1/principals/car", `{"password":"old"}`)
	eventually(t, "it is stored", func() bool { return a.quickHashes() == 1 })
	b.login("car", "old")
	equal(t, "slow logins on the other node", b.slowLogins(), "0")
	a.do("PUT /v1/principals/car", `{"password":"new"}`)
	b.loginFails(credentials("car", "old"), policies.Unauthenticated, "wrong")
	b.login("car", "new")
}
