package engine

import (
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/policies"
)

// SessionKey names a session throughout the cluster. Its JSON form crosses NATS.
type SessionKey struct {
	Client    string `json:"client,omitempty"`
	Principal string `json:"principal,omitempty"`
	Since     uint64 `json:"since,omitempty"`
}

func keyFor(clientID string, identity *policies.Identity) SessionKey {
	return SessionKey{clientID, identity.Principal, identity.Since}
}

func (s *session) key() SessionKey { return keyFor(s.id, s.recipient.Identity()) }

// registry finds sessions by client id.
type registry struct {
	mu         sync.Mutex // guards the fields below, and is held while a session gains or loses its connection
	byID       map[string][]*session
	lastNumber uint64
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

// find returns the session under key, or nil.
func (r *registry) find(key SessionKey) *session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.findLocked(key)
}

func (r *registry) findLocked(key SessionKey) *session {
	for _, s := range r.byID[key.Client] {
		if s.key() == key {
			return s
		}
	}
	return nil
}

// register adds s to the registry, whose lock must be held.
func (e *Engine) register(s *session) {
	r := &e.registry
	r.byID[s.id] = append(r.byID[s.id], s)
	r.lastNumber = max(r.lastNumber, s.number)
	e.Stats.Sessions.Add(1)
	if s.durable {
		e.cluster.CountInterest(Interest{Session: s.key()}, 1)
	}
}

// unregister undoes register.
func (e *Engine) unregister(s *session) {
	r := &e.registry
	r.byID[s.id] = slices.DeleteFunc(r.byID[s.id], func(other *session) bool { return other == s })
	if len(r.byID[s.id]) == 0 {
		delete(r.byID, s.id)
	}
	e.Stats.Sessions.Add(-1)
	if s.durable {
		e.cluster.CountInterest(Interest{Session: s.key()}, -1)
	}
}
