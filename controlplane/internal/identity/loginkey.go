package identity

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/durable"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// The bounds on a login key's text. Whoever can guess the key can test passwords against a stolen database quickly.
const (
	leastLoginKeyBytes = 32
	mostLoginKeyBytes  = 1024
)

// loginKey keys the quick hashes.
type loginKey struct {
	secret  []byte
	lasting bool // it is in a file, so hashes that are made with it are worth storing
}

func newLoginKey() loginKey { return loginKey{secret: []byte(rand.Text() + rand.Text())} }

// loadLoginKey reads the key at path, and makes it if there is no such file.
func loadLoginKey(path string) (loginKey, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = durable.WriteFile(path, append(newLoginKey().secret, '\n'), 0o600)
	case err == nil && (!info.Mode().IsRegular() || info.Size() > 4*mostLoginKeyBytes):
		err = notAKey(path)
	}
	if err != nil {
		return loginKey{}, err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return loginKey{}, err
	}
	text, _ := textfile.Decode(data) // what is not text is no key, and the decoder's message may quote it
	text = strings.TrimSpace(text)
	if len(text) < leastLoginKeyBytes || len(text) > mostLoginKeyBytes || strings.Contains(text, "\n") {
		return loginKey{}, notAKey(path)
	}
	return loginKey{secret: []byte(text), lasting: true}, nil
}

func notAKey(path string) error {
	return fmt.Errorf("%s must be a file with one line of %d to %d random characters, as from openssl rand -hex 32",
		path, leastLoginKeyBytes, mostLoginKeyBytes)
}

// quickHash returns the quick hash of a password. It covers the slow hash, so it is void once that is replaced.
func (k loginKey) quickHash(slow string, password []byte) digest {
	return k.sum("telos quick hash 1", slow, password)
}

// nameOf names a slow hash in a way that differs for each key, and for each version of the quick hash.
func (k loginKey) nameOf(slow string) digest { return k.sum("telos slow hash 1", slow, nil) }

func (k loginKey) sum(label, slow string, password []byte) digest {
	mac := hmac.New(sha256.New, k.secret)
	mac.Write([]byte(label + "\x00" + slow + "\x00"))
	mac.Write(password)
	return digest(mac.Sum(nil)[:16])
}
