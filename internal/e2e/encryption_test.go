package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func storageKey(fill byte) []byte { return bytes.Repeat([]byte{fill}, 32) }

func keyVariable(name string, fill byte) string {
	return "TELOS_" + name + "=" + base64.StdEncoding.EncodeToString(storageKey(fill))
}

// storeEachKind stores a message of each kind, all with the word "secret", and returns the queued ones.
func (s *stage) storeEachKind() []string {
	s.t.Helper()
	s.offline("away", "queued", 1)
	s.join(mq.Options{ID: "car", Persistent: true, Will: s.will("will", "secret", mq.Int(mq.WillDelay, 3600))}).Drop()
	pub, queued := s.client(), long("secret")
	pub.Retain("retained", "secret", mq.User("name", "secret"))
	pub.PublishAll("queued", queued)
	return queued
}

func (s *stage) expectNoSecretOnDisk() {
	s.t.Helper()
	for _, text := range []string{"secret 1", "secret\x00", "c2VjcmV0"} { // a will is stored in Base64
		equalList(s.t, "the files with "+text, s.FilesWith(text))
	}
}

func (s *stage) expectEachKind(queued []string) {
	s.t.Helper()
	s.subscriber("retained").ExpectOnly("secret")
	s.session("away").ExpectOnly(queued...)
	watcher := s.subscriber("will")
	s.join(mq.Options{ID: "car"})
	watcher.Expect("secret")
}

func (s *stage) expectRefusalToStart(part string) {
	s.t.Helper()
	file := filepath.Join(s.Data, "broker.db")
	before, err := os.ReadFile(file)
	must(s.t, err)
	refusal := s.TryStart()
	if refusal == nil {
		s.t.Fatalf("the server started with %q", s.Env)
	}
	contains(s.t, "the refusal", refusal.Error(), part)
	after, err := os.ReadFile(file)
	must(s.t, err)
	equal(s.t, "broker.db is unchanged", bytes.Equal(before, after), true)
}

func TestStoredMessagesAreEncryptedInTheFolderAndInBackups(t *testing.T) {
	t.Parallel()
	key := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(key, []byte(hex.EncodeToString(storageKey(1))+"\n"), 0o600))
	s := ownStage(t, "--storage-key-file", key)
	queued := s.storeEachKind()
	backup := filepath.Join(t.TempDir(), "backup")
	mustTelos(t, "backup", backup, "--data", s.Data)
	s.Kill()
	s.expectNoSecretOnDisk()
	s.Start()
	s.expectEachKind(queued)

	restored := newStage(t, harness.New(t), mq.V5)
	mustTelos(t, "restore", backup, "--data", restored.Data)
	restored.expectNoSecretOnDisk()
	restored.expectRefusalToStart("no key is given; give it with --storage-key-file")
	restored.Env = []string{keyVariable("STORAGE_KEY", 1)}
	restored.Start()
	restored.expectEachKind(queued)
}

func TestStorageKeyCanBeAddedChangedAndRemoved(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	queued := s.storeEachKind()
	equalList(t, "the files with a payload", s.FilesWith("secret 1"), "broker.db")
	use := func(variables ...string) {
		s.Env = variables
		s.Start()
		s.Kill()
	}
	s.Kill()
	use(keyVariable("STORAGE_KEY", 1))
	s.expectNoSecretOnDisk()

	for refusal, variables := range map[string][]string{
		"no key is given":                    nil,
		"encrypted with another key":         {keyVariable("STORAGE_KEY", 2)},
		"TELOS_STORAGE_OLD_KEY beside":       {keyVariable("STORAGE_KEY", 2), keyVariable("STORAGE_OLD_KEY", 3)},
		"TELOS_STORAGE_KEY does not hold a ": {"TELOS_STORAGE_KEY="},
		"openssl rand -base64 32":            {"TELOS_STORAGE_KEY=a password"},
	} {
		s.Env = variables
		s.expectRefusalToStart(refusal)
	}

	use(keyVariable("STORAGE_KEY", 2), keyVariable("STORAGE_OLD_KEY", 1))
	use(keyVariable("STORAGE_KEY", 2), keyVariable("STORAGE_OLD_KEY", 1))
	s.expectNoSecretOnDisk()
	s.Env = []string{keyVariable("STORAGE_KEY", 1)}
	s.expectRefusalToStart("encrypted with another key")
	use(keyVariable("STORAGE_OLD_KEY", 2))
	s.Env = nil
	s.Start()
	s.expectEachKind(queued)
	for fill := range byte(4) {
		_, key, _ := strings.Cut(keyVariable("", fill), "=")
		equal(t, "a key is in the log", strings.Contains(s.Log(), key), false)
	}
}
