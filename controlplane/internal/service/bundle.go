package service

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// bundleCache lets a fleet of OPAs, woken by one change, share one bundle.
type bundleCache struct {
	mu       sync.Mutex // guards the fields below, and is held while a bundle is built
	revision uint64
	tag      string
	data     []byte
}

// BundleTag returns the entity tag of a state's bundle. Its hash tells one installation's revision from another's.
func BundleTag(state *ledger.State) string {
	return fmt.Sprintf(`"%d-%.16s"`, state.Revision(), state.Head.Hash)
}

// AwaitBundle waits until held is false of the bundle's tag, or wait is over, and returns the state then.
func (s *Service) AwaitBundle(ctx context.Context, held func(tag string) bool, wait time.Duration) *ledger.State {
	state := s.Ledger.State()
	if wait > 0 && held(BundleTag(state)) {
		select {
		case <-state.Superseded():
		case <-time.After(wait):
		case <-ctx.Done():
		case <-s.Ledger.Closed():
		}
	}
	return s.Ledger.State()
}

// Bundle returns the OPA bundle of state or of a later one, and its tag.
func (s *Service) Bundle(state *ledger.State) (data []byte, tag string, err error) {
	cache := &s.bundle
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.revision < state.Revision() {
		state = s.Ledger.State()
		var bundle bytes.Buffer
		if err := regopolicy.WriteBundle(&bundle, state.Rules.Modules, state.Snapshot); err != nil {
			return nil, "", err
		}
		cache.revision, cache.tag, cache.data = state.Revision(), BundleTag(state), bundle.Bytes()
	}
	return cache.data, cache.tag, nil
}
