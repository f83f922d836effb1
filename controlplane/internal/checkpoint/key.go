package checkpoint

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/mod/sumdb/note"

	"github.com/telos-mqtt/telos/controlplane/internal/durable"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

const privatePrefix = "PRIVATE+KEY+"

// Key is an Ed25519 key that signs checkpoints.
type Key struct {
	Public  string // as a verifier of signed notes takes it
	private string
	signer  note.Signer
}

// NewKey makes one.
func NewKey() (*Key, error) {
	private, _, err := note.GenerateKey(rand.Reader, "telos")
	if err != nil {
		return nil, err
	}
	return parseKey(private)
}

func parseKey(private string) (*Key, error) {
	signer, err := note.NewSigner(private)
	if err != nil {
		return nil, errors.New(`it is not a private key, which is one line that begins with "` + privatePrefix + `"`)
	}
	// NewSigner has checked the form: the name, the hash, and the algorithm's byte with the seed.
	seed, _ := base64.StdEncoding.DecodeString(strings.SplitN(strings.TrimPrefix(private, privatePrefix), "+", 3)[2])
	public, err := note.NewEd25519VerifierKey(signer.Name(), ed25519.NewKeyFromSeed(seed[1:]).
		Public().(ed25519.PublicKey))
	return &Key{public, private, signer}, err
}

// LoadKey reads the key at path.
func LoadKey(path string) (*Key, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, _ := textfile.Decode(data) // what is not text is not a key either
	key, err := parseKey(strings.TrimSpace(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// Save writes k to path, for its owner alone to read.
func (k *Key) Save(path string) error { return durable.WriteFile(path, []byte(k.private+"\n"), 0o600) }

// CheckPublic fails unless text is a public key.
func CheckPublic(text string) error {
	if strings.HasPrefix(text, privatePrefix) {
		return errors.New(`that is the private key, which must stay secret; "telos audit key" prints the public one`)
	}
	if _, err := note.NewVerifier(text); err != nil {
		return errors.New(`that is not a public key as "telos audit key" prints it`)
	}
	return nil
}
