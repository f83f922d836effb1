package identity

import (
	"context"
	"crypto/hmac"
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const (
	mostQuickHashes = 1_000_000 // in memory
	// mostInSave keeps each write so short that no change has to wait for it.
	mostInSave = 100
	// savePause lets hashes gather between two writes. A crash loses those, which costs each one slow hash.
	savePause  = 200 * time.Millisecond
	retryPause = 5 * time.Second
	// mostLookups leaves most of the database's connections to changes and leases.
	mostLookups = 4
	lookupTime  = 2 * time.Second
	// manySlow is how many slow hashes it takes to hold up a restart noticeably.
	manySlow = 500
)

// QuickConfig says whether quick hashes outlive the process, and under which key.
type QuickConfig struct {
	KeyFile string // "" keeps them in memory only
	// KeyOptional puts off reading or making KeyFile until a password needs it, and lets logins go on if that fails.
	KeyOptional bool
	Forget      bool // deletes the stored ones
	Shared      bool // other nodes store them too
}

// QuickHashes knows a keyed SHA-256 of each password that has been set or has passed its slow hash, so that no login
// needs that hash again. The database stores them, and they are useless to whoever has it without the key.
type QuickHashes struct {
	config    QuickConfig
	directory Directory
	db        *store.Store
	log       *slog.Logger
	key       func() loginKey
	lookups   chan struct{} // one for each query under way

	mu      sync.Mutex                     // guards sums and unsaved
	sums    *simplelru.LRU[digest, digest] // by the digest of the slow hash
	unsaved map[string]struct{}            // principals whose row is out of date

	wake    chan struct{}
	stop    context.CancelFunc
	stopped chan struct{}
}

// OpenQuickHashes loads the stored hashes. The caller must close the result before db.
func OpenQuickHashes(
	ctx context.Context, config QuickConfig, directory Directory, db *store.Store, log *slog.Logger,
) (*QuickHashes, error) {
	q := &QuickHashes{
		config: config, directory: directory, db: db, log: log, lookups: make(chan struct{}, mostLookups),
		sums: newLRU[digest](mostQuickHashes), unsaved: map[string]struct{}{},
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	if err := q.chooseKey(); err != nil {
		return nil, fmt.Errorf("the login key: %w", err)
	}
	if config.Forget {
		if err := db.DeleteQuickHashes(ctx); err != nil {
			return nil, fmt.Errorf("deleting the quick hashes of passwords: %w", err)
		}
	} else if err := q.load(ctx); err != nil {
		return nil, fmt.Errorf("reading the quick hashes of passwords: %w", err)
	}
	ctx, q.stop = context.WithCancel(context.WithoutCancel(ctx))
	go q.keepSaving(ctx)
	return q, nil
}

func (q *QuickHashes) chooseKey() error {
	switch path := q.config.KeyFile; {
	case path == "":
		q.key = sync.OnceValue(newLoginKey)
	case q.config.KeyOptional:
		q.key = sync.OnceValue(func() loginKey {
			key, err := loadLoginKey(path)
			if err != nil {
				q.log.Warn("there is no login key, so logins by password are slow after each restart; name a file "+
					"with --login-key", "cause", err)
				return newLoginKey()
			}
			q.log.Info("using the login key", "file", path)
			return key
		})
	default:
		key, err := loadLoginKey(path)
		q.key = func() loginKey { return key }
		return err
	}
	return nil
}

func (q *QuickHashes) load(ctx context.Context) error {
	loaded, unusable := 0, 0
	err := q.db.QuickHashes(ctx, func(row store.QuickHash) {
		switch account, _ := q.directory.Account(row.Principal); {
		case !isSlow(account.Hash):
			q.update(row.Principal)
		case q.adopt(account.Hash, row):
			loaded++
		default:
			unusable++
		}
	})
	missing := -loaded
	for p := range q.directory.State().Principals() {
		if account, _ := q.directory.Account(p.Name); isSlow(account.Hash) {
			missing++
		}
	}
	switch {
	case err != nil || missing < manySlow:
	case !q.key().lasting:
		q.log.Warn("each password needs a slow hash after every restart; name a file outside the data folder with "+
			"--login-key", "passwords", missing)
	case unusable >= missing/2:
		q.log.Warn("many passwords need a slow hash at their next login, because they were last checked under "+
			"another login key; all nodes and all starts need the same --login-key", "passwords", missing)
	default:
		q.log.Warn("many passwords need a slow hash once, at their next login", "passwords", missing)
	}
	return err
}

// adopt takes a stored row into memory if it was made for this slow hash and under this key.
func (q *QuickHashes) adopt(slow string, row store.QuickHash) bool {
	name := q.key().nameOf(slow)
	sum, err := hex.DecodeString(row.Hash)
	if err != nil || len(sum) != len(digest{}) || row.StandsFor != hex.EncodeToString(name[:]) {
		return false
	}
	q.add(slow, digest(sum))
	return true
}

func (q *QuickHashes) add(slow string, sum digest) {
	slot := digestOf(slow)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.sums.Add(slot, sum)
}

func (q *QuickHashes) get(slow string) (digest, bool) {
	slot := digestOf(slow)
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.sums.Get(slot)
}

// remember notes the password that a slow hash was made of.
func (q *QuickHashes) remember(slow string, password []byte) {
	q.add(slow, q.key().quickHash(slow, password))
}

// check says whether password is the one that a slow hash was made of, if that is known.
func (q *QuickHashes) check(slow string, password []byte) (right, known bool) {
	wanted, known := q.get(slow)
	if !known {
		return false, false
	}
	offered := q.key().quickHash(slow, password)
	return hmac.Equal(offered[:], wanted[:]), true
}

// fetch looks for a hash that another node has stored since this one started.
func (q *QuickHashes) fetch(ctx context.Context, principal, slow string) (found bool) {
	if !q.config.Shared || !q.key().lasting {
		return false
	}
	select {
	case q.lookups <- struct{}{}:
		defer func() { <-q.lookups }()
	case <-ctx.Done():
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	// If the database fails, the slow hash decides.
	_ = q.db.QuickHashOf(ctx, principal, func(row store.QuickHash) { found = q.adopt(slow, row) })
	return found
}

// update soon brings a principal's row in line with its password.
func (q *QuickHashes) update(principal string) {
	q.mu.Lock()
	q.unsaved[principal] = struct{}{}
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *QuickHashes) keepSaving(ctx context.Context) {
	defer close(q.stopped)
	for failing := false; ctx.Err() == nil; {
		select {
		case <-q.wake:
		case <-ctx.Done():
			return
		}
		err, pause := q.save(ctx), savePause
		if err != nil {
			pause = retryPause
		}
		if err != nil && !failing && ctx.Err() == nil {
			q.log.Warn("cannot store the quick hashes of passwords for now; logins go on", "error", err)
		}
		failing = err != nil
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// save writes the rows that are out of date. Those that it cannot write stay so.
func (q *QuickHashes) save(ctx context.Context) (err error) {
	q.mu.Lock()
	unsaved := q.unsaved
	q.unsaved = map[string]struct{}{}
	q.mu.Unlock()
	for principals := range slices.Chunk(slices.Sorted(maps.Keys(unsaved)), mostInSave) {
		if rows := q.rowsOf(principals); err == nil && len(rows) > 0 {
			err = q.db.PutQuickHashes(ctx, rows)
		}
		for i := 0; err != nil && i < len(principals); i++ {
			q.update(principals[i])
		}
	}
	return err
}

// rowsOf returns the rows as they should be. One without a hash is to be deleted.
func (q *QuickHashes) rowsOf(principals []string) (rows []store.QuickHash) {
	for _, principal := range principals {
		account, _ := q.directory.Account(principal)
		switch sum, known := q.get(account.Hash); {
		case !isSlow(account.Hash):
			rows = append(rows, store.QuickHash{Principal: principal})
		case known && q.key().lasting:
			name := q.key().nameOf(account.Hash)
			rows = append(rows, store.QuickHash{
				Principal: principal, StandsFor: hex.EncodeToString(name[:]), Hash: hex.EncodeToString(sum[:]),
			})
		}
	}
	return rows
}

// Close stores what is left, if the database takes it at once.
func (q *QuickHashes) Close() error {
	q.stop()
	<-q.stopped
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	_ = q.save(ctx) // a row that is lost costs one slow hash
	return nil
}
