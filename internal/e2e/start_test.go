package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestChangeThatARestartUndoesWarnsBothTimes(t *testing.T) {
	t.Parallel()
	folder := func(purpose string) string {
		dir, rego := t.TempDir(), "package telos.policy\n\npurposes[\""+purpose+"\"] := {}\n"
		must(t, os.WriteFile(filepath.Join(dir, "p.rego"), []byte(rego), 0o600))
		return dir
	}
	own := folder("a")
	s := ownStage(t, "--policy", own, "--strict", "--hivepbac-compat")
	push := func(dir string) string {
		output, ok := telosSays(t, "policy", "push", dir, "--data", s.Data)
		equal(t, "the push succeeded: "+output, ok, true)
		return output
	}
	contains(t, "the push", push(folder("b")), "--policy "+own+", which will apply again")
	c := s.client()
	c.Subscribe("!REPLY", 1)
	c.Publish("!PBAC/SET/allow_without_reservation", "true", 1)
	contains(t, "the reply", c.Await(mq.Publish).Payload, "--strict=true, which will apply again")

	s.Restart()
	s.AwaitLog("WARN", "has undone the policy", "rollback 2")
	s.AwaitLog("WARN", "--strict=true has undone the value false")
	s.AwaitLog("Warning: --policy")

	// What the warning advises ends the warnings.
	mustTelos(t, "policy", "rollback", "2", "--data", s.Data)
	mustTelos(t, "policy", "pull", own, "--force", "--data", s.Data)
	equal(t, "a push of the folder itself warns", strings.Contains(push(own), "--policy"), false)
	logged := len(s.Log())
	s.Restart()
	equal(t, "the start warns", strings.Contains(s.Log()[logged:], "undone"), false)
	equal(t, "the purpose", s.List("/v1/purposes")[0]["name"], "b")
}

func TestBannerShowsTheSettingsInForce(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.AwaitLog("Strict mode is off")
	s.AwaitLog("need no login")
	s.Must(http.MethodPut, "/v1/settings", harness.Object{
		"strict": true, "declared_only": true, "prohibit_ancestors": true,
	})
	s.Flags = []string{"--allow-anonymous", "--audit=false"}
	s.Restart()
	for _, says := range []string{
		"Strict mode is on", "strict=true", "(declared-only)", "(prohibit-ancestors)", "Anonymous clients are let in",
		"log is off",
	} {
		s.AwaitLog(says)
	}
}

func TestRequiredCertificateKeepsAPasswordAloneOut(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	flags := append(authority.ServeFlags(), "--tls-require-client-cert")
	expectNoStart(t, "needs --tls-client-ca", flags...)
	s := ownStage(t, append(flags, "--tls-client-ca", authority.File)...)
	s.AwaitLog("WARN", "without a certificate")
	s.PutPrincipal("car1", "secret", "operator")
	for _, address := range []string{"tls://" + s.MQTTS, "wss://" + s.WSS} {
		o := mq.Options{ID: "car", Username: "car1", Password: "secret", TLS: authority.ClientConfig()}
		if conn, err := mq.Dial(address, o); err == nil {
			_ = conn.SendBytes(o.Encode()) // in TLS 1.3 the refusal comes after the client's handshake
			if _, err := conn.Receive(); err == nil {
				t.Errorf("%s answered a client without a certificate", address)
			}
			conn.Close()
		}
		o.TLS = authority.ClientConfig(authority.Issue("car1").Pair)
		mq.Join(t, address, o).Ping()
	}
}
