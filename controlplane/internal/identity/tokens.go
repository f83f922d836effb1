package identity

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// Scope says what a REST token is for.
type Scope string

// The scopes.
const (
	ScopeAdmin        Scope = "admin"
	ScopeReservations Scope = "reservations" // reservations and withdrawals under its filters
	ScopeAuditor      Scope = "auditor"      // reads all but tokens
	ScopeBundle       Scope = "bundle"
)

// AdminName is the author of changes made with the admin token.
const AdminName = "admin"

const (
	tokenFailures = 60
	tokenInterval = time.Second
	// unguessable is the length from which an admin token needs no throttle to protect it.
	unguessable = 24
)

// Caller is the bearer of a REST token.
type Caller struct {
	Name    string
	Scope   Scope
	Filters []policies.Filter
	created uint64 // the revision that made the token; 0 for the admin token
}

// Covers reports whether all of filter is the caller's business.
func (c Caller) Covers(filter policies.Filter) bool {
	return c.Scope != ScopeReservations || slices.ContainsFunc(c.Filters, func(own policies.Filter) bool {
		return own.Covers(filter)
	})
}

// CheckIn refuses a caller whose token is not good in state.
func (c Caller) CheckIn(state *ledger.State) error {
	switch token := state.Tokens[c.Name]; {
	case c.created == 0:
	case token.Revision != c.created:
		return badToken("was revoked")
	case !token.ExpiresAt.IsZero() && !time.Now().Before(token.ExpiresAt):
		return badToken("has expired")
	}
	return nil
}

// NewToken returns a token for a name, and the hash to store. The name in it
// finds the hash, and tells whoever comes across a token which one to revoke.
func NewToken(name string) (token, hash string) {
	token = "telos_" + name + "_" + rand.Text()
	return token, hashToken(token)
}

// hashToken can be quick, because a token is random.
func hashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// Bearers checks REST tokens. It never needs the database.
type Bearers struct {
	directory Directory
	admin     string // hashed
	guessable bool
	throttle  *throttle
}

// NewBearers returns Bearers for the admin token and the tokens of directory.
func NewBearers(directory Directory, admin string) *Bearers {
	return &Bearers{directory, hashToken(admin), len(admin) < unguessable, newThrottle(tokenFailures, tokenInterval)}
}

// Identify returns the bearer of token. A good token passes even from a throttled
// address, unless it is a short admin token that never came from there before.
func (b *Bearers) Identify(token string, from netip.Addr) (Caller, error) {
	key, hash := digestOf(network(from)), []byte(hashToken(token))
	wait := b.throttle.wait(key)
	if subtle.ConstantTimeCompare(hash, []byte(b.admin)) == 1 && (wait == 0 || !b.guessable || b.throttle.trusts(key)) {
		b.throttle.trust(key)
		return Caller{Name: AdminName, Scope: ScopeAdmin}, nil
	}
	state := b.directory.State()
	name := strings.TrimPrefix(token[:max(0, strings.LastIndexByte(token, '_'))], "telos_")
	if stored := state.Tokens[name]; subtle.ConstantTimeCompare(hash, []byte(stored.Secret)) == 1 {
		caller := Caller{name, Scope(stored.Scope), stored.Filters, stored.Revision}
		return caller, caller.CheckIn(state)
	}
	if wait > 0 {
		return Caller{}, tooManyFailures(wait)
	}
	b.throttle.fail(key)
	return Caller{}, badToken("is unknown or was revoked")
}

// AdminToken returns the token kept in dataDir, and makes it if there is none.
func AdminToken(dataDir string) (string, error) {
	path := filepath.Join(dataDir, "admin-token")
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	if token := strings.TrimSpace(text); token != "" {
		return token, nil
	}
	token, _ := NewToken(AdminName)
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return "", err
	}
	_, err = file.WriteString(token + "\n")
	return token, errors.Join(err, file.Chmod(0o600), file.Sync(), file.Close())
}
