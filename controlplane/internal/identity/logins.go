package identity

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

const (
	loginFailures = 10
	loginInterval = 6 * time.Second
	// refusalTime is the least that a wrong login takes. It hides whether a hash
	// was computed, and so whether the name exists, at no cost in CPU.
	refusalTime = 150 * time.Millisecond
)

var errWrongLogin = policies.Refuse(policies.Unauthenticated, "the user name or password is wrong")

// Directory holds the principals.
type Directory interface {
	State() *ledger.State
	Account(name string) (ledger.Account, bool)
}

// Logins checks the credentials of MQTT clients. It works without the database.
type Logins struct {
	directory  Directory
	jwt        *JWT // nil if not configured
	throttle   *throttle
	counting   sync.Mutex // makes one step of checking the throttle and adding to it
	quick      *QuickHashes
	turns      *turns // for half the cores; the others keep delivering
	slowChecks prometheus.Counter
}

// NewLogins returns Logins for the principals of directory and, unless jwt is nil, for bearers of tokens.
func NewLogins(directory Directory, quick *QuickHashes, jwt *JWT, metrics prometheus.Registerer) *Logins {
	return &Logins{
		directory: directory, jwt: jwt, throttle: newThrottle(loginFailures, loginInterval), quick: quick,
		turns: newTurns(max(1, runtime.GOMAXPROCS(0)/2)),
		slowChecks: promauto.With(metrics).NewCounter(prometheus.CounterOpts{
			Name: "telos_slow_logins_total", Help: "Logins whose password needed its slow hash.",
		}),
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
	from := network(c.Remote)
	key, own := digestOf("name", from, c.Username), digestOf("client", from, c.Username, c.Client)
	if l.throttle.trusts(own) {
		key = own
	}
	if err := l.throttled(key); err != nil {
		return policies.Identity{}, err
	}
	began := time.Now()
	account, _ := l.directory.Account(c.Username)
	right, waited, err := l.verify(ctx, attempt{
		principal: c.Username, stored: account.Hash, password: c.Password, key: key,
		// Those who keep failing wait apart, even from neighbours behind the same proxy.
		sender: digestOf(from, strconv.FormatBool(l.throttle.hasFailed(key))),
	})
	if err != nil {
		return policies.Identity{}, err
	}
	// The password may have changed while this login waited its turn.
	if now, _ := l.directory.Account(c.Username); right && now.Hash == account.Hash {
		l.throttle.trust(own)
		return policies.Identity{Principal: c.Username, Since: now.Since}, nil
	}
	select {
	case <-time.After(time.Until(began.Add(waited + refusalTime))):
	case <-ctx.Done():
	}
	return policies.Identity{}, errWrongLogin
}

// attempt is one try of a password.
type attempt struct {
	principal string
	stored    string // the principal's hash; "" if there is none
	password  []byte
	key       digest // what a failure counts against
	sender    digest // whose turn a slow hash takes
}

// verify computes a slow hash only if the right password has never been seen. waited is the time in the queue for it.
func (l *Logins) verify(ctx context.Context, a attempt) (right bool, waited time.Duration, err error) {
	right, known := l.checkQuickly(ctx, a)
	if known {
		err = l.count(a.key, right)
		if right || err != nil {
			return right, 0, err
		}
		// It waits as if it needed a slow hash, or a long queue would show which names exist. Its turn takes no time.
		waited, err = l.turns.take(ctx, a.sender, func() {})
		return false, waited, err
	}
	var throttled error
	waited, err = l.turns.take(ctx, a.sender, func() { right, throttled = l.checkSlowly(a) })
	return right, waited, cmp.Or(err, throttled)
}

func (l *Logins) checkQuickly(ctx context.Context, a attempt) (right, known bool) {
	if !isSlow(a.stored) {
		return passwordMatches(a.stored, a.password), true
	}
	right, known = l.quick.check(a.stored, a.password)
	if !known && l.quick.fetch(ctx, a.principal, a.stored) {
		return l.quick.check(a.stored, a.password)
	}
	return right, known
}

func (l *Logins) checkSlowly(a attempt) (right bool, err error) {
	if err := l.throttled(a.key); err != nil {
		return false, err
	}
	right, known := l.quick.check(a.stored, a.password) // another login may have come first
	if known {
		return right, l.count(a.key, right)
	}
	l.slowChecks.Inc()
	right = passwordMatches(a.stored, a.password)
	if right {
		l.quick.remember(a.stored, a.password)
		l.quick.update(a.principal)
	}
	return right, l.count(a.key, right)
}

// count notes a failure, or refuses the attempt if key has run out of tries. It does both under one lock, so that
// guesses sent together cannot all slip past the throttle.
func (l *Logins) count(key digest, right bool) error {
	l.counting.Lock()
	defer l.counting.Unlock()
	err := l.throttled(key)
	if err == nil && !right {
		l.throttle.fail(key)
	}
	return err
}

func (l *Logins) throttled(key digest) error { return tooManyFailures(l.throttle.wait(key)) }

func tooManyFailures(wait time.Duration) error {
	if wait == 0 {
		return nil
	}
	return policies.Refuse(policies.OverLimit, "too many failed logins; try again in %s",
		wait.Truncate(time.Second)+time.Second)
}

// Hash returns the form of a new password that is stored. Call PasswordChanged once it is.
func (l *Logins) Hash(ctx context.Context, password string) (stored string, err error) {
	_, err = l.turns.take(ctx, digestOf("administrator"), func() {
		stored = hashPassword([]byte(password))
		l.quick.remember(stored, []byte(password))
	})
	return stored, err
}

// PasswordChanged stores the quick hash of a principal's new password, or deletes that of the old one. No login
// depends on it: the old one is void in any case.
func (l *Logins) PasswordChanged(principal string) { l.quick.update(principal) }
