package engine

import (
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/policies"
)

// sessionKey names a session throughout the cluster.
type sessionKey struct {
	Client    string `json:"client,omitempty"`
	Principal string `json:"principal,omitempty"`
	Since     uint64 `json:"since,omitempty"`
}

func keyFor(client string, identity policies.Identity) sessionKey {
	return sessionKey{client, identity.Principal, identity.Since}
}

func (s *session) key() sessionKey { return keyFor(s.id, s.identity) }

// registry finds sessions by client id.
type registry struct {
	mu         sync.Mutex // guards the fields below, and is held while a session gains or loses its client
	byID       map[string][]*session
	lastSerial uint64
}

func (r *registry) all() []*session {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make([]*session, 0, len(r.byID))
	for _, sessions := range r.byID {
		all = append(all, sessions...)
	}
	return all
}

// matching returns the sessions under a client id, or all of them for "".
func (r *registry) matching(id string) []*session {
	if id == "" {
		return r.all()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.byID[id])
}

// register adds s to the registry, whose lock must be held.
func (e *Engine) register(s *session) {
	r := &e.registry
	r.byID[s.id], r.lastSerial = append(r.byID[s.id], s), max(r.lastSerial, s.serial)
	if e.Stats.Sessions.Add(1); s.durable {
		e.cluster.want(interest{Session: s.key()}, 1)
	}
}

// unregister undoes register.
func (e *Engine) unregister(s *session) {
	r := &e.registry
	if r.byID[s.id] = with(r.byID[s.id], s, false); len(r.byID[s.id]) == 0 {
		delete(r.byID, s.id)
	}
	if e.Stats.Sessions.Add(-1); s.durable {
		e.cluster.want(interest{Session: s.key()}, -1)
	}
}

// find returns the session under key, or nil.
func (r *registry) find(key sessionKey) *session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.findLocked(key)
}

func (r *registry) findLocked(key sessionKey) *session {
	if i := slices.IndexFunc(r.byID[key.Client], func(s *session) bool { return s.key() == key }); i >= 0 {
		return r.byID[key.Client][i]
	}
	return nil
}
