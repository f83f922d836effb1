package controlplane_test

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

func TestASettingLastsAsLongAsItsFlagUnlessSetAtRunTime(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config.Settings = map[string]string{"strict": "true", "mode": "Subscribe", "prohibit-ancestors": "true"}
		s := start(t, config).restart()
		s.get("/v1/settings").is("strict", "true", "mode", "subscribe", "prohibit_ancestors", "true", "revision", "1")
		s.do("PUT /v1/settings", `{"mode":"publish","declared_only":true}`)
		s.config.Settings = map[string]string{"declared_only": "false"}
		s = s.restart()
		s.get("/v1/settings").is("strict", "false", "mode", "publish", "prohibit_ancestors", "false", "declared_only",
			"false", "revision", "3")
		s.get("/v1/changes?after=2").is("items.*.key", "[declared_only prohibit_ancestors strict]",
			"items.0.via", "startup")
	})
	openFails(t, controlplane.Config{Settings: map[string]string{"mode": "lax"}}, "hybrid")
}

func TestThePolicyFolderIsLoadedWhenItDiffers(t *testing.T) {
	dir := t.TempDir()
	openFails(t, controlplane.Config{PolicyDir: dir}, "no .rego file")
	openFails(t, controlplane.Config{PolicyDir: filepath.Join(dir, "absent")}, "absent")
	save := func(rego string) {
		must(t, os.WriteFile(filepath.Join(dir, "p.rego"), []byte("package telos.policy\n"+rego), 0o600))
	}
	save(`purposes["a/b"] := {}`)
	s := start(t, controlplane.Config{PolicyDir: dir}).restart()
	s.get("/v1/purposes").is("items.*.name", "[a a/b]", "items.1.parents", "[a]")
	equal(t, "revision", s.Snapshot().Revision(), 1)

	must(t, s.Close())
	save(`purposes["c"] := `)
	openFails(t, s.config, "p.rego:2")
	save(`purposes["c"] := {}`)
	s = s.restart()
	s.config.PolicyDir = ""
	s.restart().get("/v1/purposes").is("items.*.name", "[c]")
}

func TestTheDataFolderIsPrivateAndHoldsNoSecretButTheAdminToken(t *testing.T) {
	s := start(t, controlplane.Config{DataDir: filepath.Join(t.TempDir(), "a ?#%20 folder")})
	s.do("PUT /v1/principals/p", `{"password":"correct horse"}`)
	token := s.do("POST /v1/tokens", `{"name":"t","scope":"admin"}`).at("token")
	s.get("/v1/audit/checkpoint") // which is signed, and saved
	files, err := filepath.Glob(filepath.Join(strings.ReplaceAll(s.config.DataDir, "?", "[?]"), "*"))
	must(t, err)
	files = append(files, filepath.Join(s.config.DataDir, "decisions", "wal"))
	equal(t, "files", len(files), 9)
	for _, file := range files {
		info, err := os.Stat(file)
		must(t, err)
		if runtime.GOOS != "windows" {
			equal(t, file, info.Mode().Perm(), map[bool]os.FileMode{false: 0o600, true: 0o700}[info.IsDir()])
		}
		if info.IsDir() {
			continue
		}
		data, err := os.ReadFile(file)
		must(t, err)
		if strings.Contains(string(data), "correct horse") || strings.Contains(string(data), token) {
			t.Errorf("%s holds a secret in the clear", file)
		}
	}
	if shown := s.get("/v1/changes").text + s.get("/v1/principals").text +
		s.get("/v1/tokens").text; strings.Contains(shown, "argon2") {
		t.Errorf("the API shows a password's hash: %s", shown)
	}
	equal(t, "admin token after a restart", s.restart().token, s.token)
}

func TestADatabaseURLIsNeverRepeatedWithItsPassword(t *testing.T) {
	_, err := controlplane.Open(t.Context(), quiet(t, controlplane.Config{DatabaseURL: "postgres://u:hunter2@[broken"}))
	if err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "--db") {
		t.Errorf("got %v", err)
	}
}

func TestAClosedPlaneRefusesChanges(t *testing.T) {
	s := start(t, controlplane.Config{})
	must(t, s.Close())
	_, err := s.Submit(t.Context(), anonymous, reserve("a"))
	refused(t, err, policies.Unavailable, "stopping")
	s.expect(503, "GET /readyz", "")
}
