package identity

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

const (
	loginFailures = 10
	loginInterval = 6 * time.Second
	// refusalTime is the least that a wrong login takes. It hides whether a hash
	// was computed, and so whether the name exists, at no cost in CPU.
	refusalTime = 150 * time.Millisecond
	// mostHashWait bounds the queue for slow hashes.
	mostHashWait = 20 * time.Second
	// mostVerified is how many right passwords are remembered, so that they need no slow hash again.
	mostVerified = 1_000_000
)

var errWrongLogin = policies.Refuse(policies.Unauthenticated, "the user name or password is wrong")

// Directory holds the principals.
type Directory interface {
	State() *ledger.State
	Account(name string) (ledger.Account, bool)
}

// Logins checks the credentials of MQTT clients. It never needs the database.
type Logins struct {
	directory Directory
	jwt       *JWT // nil if not configured
	throttle  *throttle
	slots     chan struct{} // one for each slow hash under way; the other cores keep delivering
	key       []byte        // keys the quick hashes; lives only in memory

	mu       sync.Mutex                     // guards verified
	verified *simplelru.LRU[digest, digest] // the quick hash of the right password, by its stored hash
}

// NewLogins returns Logins for the principals of directory and, unless jwt is nil, for bearers of tokens.
func NewLogins(directory Directory, jwt *JWT) *Logins {
	return &Logins{
		directory: directory, jwt: jwt, throttle: newThrottle(loginFailures, loginInterval),
		slots: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2)), key: []byte(rand.Text()),
		verified: newLRU[digest](mostVerified),
	}
}

// Authenticate returns who c prove their sender to be. Whether an anonymous
// client may connect is for the snapshot to say.
func (l *Logins) Authenticate(ctx context.Context, c policies.Credentials) (policies.Identity, error) {
	id, err := l.identify(ctx, c)
	id.Local = c.Local
	return id, err
}

func (l *Logins) identify(ctx context.Context, c policies.Credentials) (policies.Identity, error) {
	if l.jwt == nil && l.directory.State().Counts().Principals == 0 {
		return policies.Identity{}, nil
	}
	if cert := c.Certificate; cert != nil {
		name := cert.Subject.CommonName
		account, known := l.directory.Account(name)
		switch {
		case known && (len(c.Password) == 0 || c.Username == name):
			return policies.Identity{Principal: name, Since: account.Since, Expires: cert.NotAfter}, nil
		case len(c.Password) == 0:
			return policies.Identity{}, policies.Refuse(policies.Unauthenticated,
				"no principal is called %.64q, the certificate's common name", name)
		}
	}
	switch {
	case c.Username == "" && len(c.Password) == 0:
		return policies.Identity{}, nil
	case l.jwt != nil && looksLikeJWT(c.Password):
		return l.byToken(ctx, c)
	}
	return l.byPassword(ctx, c)
}

// byToken never throttles a good token: none can be guessed, and a fleet may share its user name.
func (l *Logins) byToken(ctx context.Context, c policies.Credentials) (policies.Identity, error) {
	var id policies.Identity
	claims, err := l.jwt.open(ctx, string(c.Password))
	if err == nil {
		id, err = l.jwt.identify(claims)
	} else if c.Username != "" {
		// What the issuer has not signed may be a stored password that only looks like a token.
		if stored, wrong := l.byPassword(ctx, c); wrong == nil {
			return stored, nil
		}
	}
	if refusal, ok := errors.AsType[*policies.Refusal](err); ok && refusal.Kind == policies.Unauthenticated {
		key := digestOf("jwt", network(c.Remote), c.Username)
		if throttled := l.throttled(key); throttled != nil {
			return policies.Identity{}, throttled
		}
		l.throttle.fail(key)
	}
	if err != nil {
		return policies.Identity{}, err
	}
	account, _ := l.directory.Account(id.Principal)
	id.Since = account.Since
	return id, nil
}

func (l *Logins) byPassword(ctx context.Context, c policies.Credentials) (policies.Identity, error) {
	// Failures count against an address and a name together. A client id that has
	// logged in from there gets a count of its own, so that a neighbour with the
	// same name and an old password cannot shut it out.
	key, own := digestOf("name", network(c.Remote), c.Username), digestOf("client", network(c.Remote),
		c.Username, c.Client)
	if l.throttle.trusts(own) {
		key = own
	}
	earliestRefusal := time.Now().Add(refusalTime)
	account, _ := l.directory.Account(c.Username)
	right, err := l.verify(ctx, key, account.Hash, c.Password)
	if err != nil {
		return policies.Identity{}, err
	}
	// The password may have changed while this login waited its turn.
	if now, _ := l.directory.Account(c.Username); right && now.Hash == account.Hash {
		l.throttle.trust(own)
		return policies.Identity{Principal: c.Username, Since: now.Since}, nil
	}
	select {
	case <-time.After(time.Until(earliestRefusal)):
	case <-ctx.Done():
	}
	return policies.Identity{}, errWrongLogin
}

// verify computes a slow hash only while the right password has not been seen.
func (l *Logins) verify(ctx context.Context, key digest, stored string, password []byte) (bool, error) {
	right, known, err := l.recall(key, stored, password)
	if known || err != nil {
		return right, err
	}
	release, err := l.acquire(ctx)
	if err != nil {
		return false, err
	}
	defer release()
	right, known, err = l.recall(key, stored, password)
	if known || err != nil {
		return right, err
	}
	if !passwordMatches(stored, password) {
		l.throttle.fail(key)
		return false, nil
	}
	l.remember(stored, password)
	return true, nil
}

// recall answers without a slow hash if it can. It holds mu throughout, so
// that guesses sent together cannot all slip past the throttle.
func (l *Logins) recall(key digest, stored string, password []byte) (right, known bool, err error) {
	offered, slot := l.quickHash(stored, password), digestOf(stored)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.throttled(key); err != nil {
		return false, false, err
	}
	wanted, seen := l.verified.Get(slot)
	if !seen && stored != "" {
		return false, false, nil
	}
	right = seen && hmac.Equal(offered[:], wanted[:])
	if !right {
		l.throttle.fail(key)
	}
	return right, true, nil
}

func (l *Logins) remember(stored string, password []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.verified.Add(digestOf(stored), l.quickHash(stored, password))
}

func (l *Logins) quickHash(stored string, password []byte) digest {
	mac := hmac.New(sha256.New, l.key)
	mac.Write([]byte(stored))
	mac.Write(password)
	return digest(mac.Sum(nil)[:16])
}

func (l *Logins) throttled(key digest) error { return tooManyFailures(l.throttle.wait(key)) }

func tooManyFailures(wait time.Duration) error {
	if wait == 0 {
		return nil
	}
	return policies.Refuse(policies.OverLimit, "too many failed logins; try again in %s",
		wait.Truncate(time.Second)+time.Second)
}

func (l *Logins) acquire(ctx context.Context) (release func(), err error) {
	select {
	case l.slots <- struct{}{}:
		return func() { <-l.slots }, nil
	case <-time.After(mostHashWait):
	case <-ctx.Done():
	}
	return nil, policies.Refuse(policies.Unavailable, "too many passwords are waiting to be hashed; try again")
}

// Hash returns the form of a new password that is stored.
func (l *Logins) Hash(ctx context.Context, password string) (string, error) {
	release, err := l.acquire(ctx)
	if err != nil {
		return "", err
	}
	defer release()
	stored := hashPassword([]byte(password))
	l.remember(stored, []byte(password))
	return stored, nil
}
