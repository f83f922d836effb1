package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// scrubPatience is how long an erasure waits for a file to be overwritten. It leaves a node time to answer a call.
const scrubPatience = 4 * time.Second

// Erase drops the retained, queued, unacknowledged and will messages under
// filter. When it returns no write of one will start, the Recorder has every
// delivery that was made, and they cannot be read from the disk, unless the
// result says that they are still being overwritten.
func (e *Engine) Erase(filter policies.Filter) (policies.Erased, error) {
	if e.cluster != nil {
		_ = e.cluster.barrier() // a node that is away erases its own links when it is back
	}
	erased, err := e.eraseHere(filter)
	scrubbed := e.startScrub()
	if e.cluster != nil {
		err = cmp.Or(err, e.cluster.eraseElsewhere(filter, &erased))
	}
	if err == nil && !scrubbed() {
		erased.Overwriting = true
	}
	return erased, err
}

// startScrub has all deleted messages overwritten, for those that were delivered or replaced earlier may be under the
// filter too. It returns a function that waits for that, and reports whether it came in time.
func (e *Engine) startScrub() (await func() bool) {
	done, late := e.store.Scrub(), time.After(scrubPatience)
	return func() bool {
		select {
		case <-done:
		case <-late:
		}
		select {
		case <-done:
			return true
		default:
			return false
		}
	}
}

func (e *Engine) eraseHere(filter policies.Filter) (erased policies.Erased, err error) {
	var (
		ticket journal.Ticket
		due    wakeups
	)
	// Wills and shared messages change places only inside Together, so none can slip past the search.
	e.store.Alone(func() { erased, ticket = e.eraseStored(filter, &due) })
	due.flush()
	e.gate.settle()
	if e.store.Wait(ticket) != nil {
		return erased, policies.Refuse(policies.Unavailable, "the messages will not be sent, but %s; erase again once it can", errCannotStore.Reason)
	}
	return erased, nil
}

func (e *Engine) eraseStored(filter policies.Filter, due *wakeups) (erased policies.Erased, ticket journal.Ticket) {
	erased.Retained, ticket = e.dropRetained(
		func(visit func(*message)) { e.retained.tree.Overlap(string(filter), visit) },
		func(*message) bool { return true })
	for _, s := range e.registry.all() {
		s.locked(func() {
			if s.will != nil && filter.Matches(s.will.Topic) {
				s.will = nil
				erased.Wills, ticket = erased.Wills+1, max(ticket, s.save())
			}
			if count := s.erase(filter); count > 0 {
				erased.Queued, ticket = erased.Queued+count, max(ticket, s.save())
				due.add(s.schedule())
			}
		})
	}
	if e.cluster != nil {
		for _, p := range e.cluster.allPeers() {
			count, last := p.erase(filter)
			erased.Queued, ticket = erased.Queued+count, max(ticket, last)
		}
	}
	return erased, ticket
}

// erase empties the outbox of messages under filter. s.mu must be held.
func (s *session) erase(filter policies.Filter) int {
	doomed := func(e *entry) bool { return e.via != nil && filter.Matches(e.message.topic) }
	count := s.discard(droppedErased, doomed)
	s.orphans = slices.DeleteFunc(s.orphans, func(e entry) bool {
		if !doomed(&e) {
			return false
		}
		if count++; e.stored {
			s.engine.store.removeEntry(s, &e)
		}
		s.dropped(droppedErased, e.message.topic)
		return true
	})
	for i := range s.outbox.inflight.count {
		e := s.outbox.inflight.at(i)
		if e.state == finished || !doomed(e) {
			continue
		}
		// The handshake goes on without the data, where the client is there to finish it.
		if count++; e.state == sent && (!e.counted || s.client == nil) {
			s.abandon(e)
		} else {
			s.blank(e)
		}
	}
	s.outbox.trim()
	return count
}

// blank takes the message out of an entry whose handshake is under way. Such an entry is never sent again.
func (s *session) blank(e *entry) {
	s.forget(e)
	e.message, e.via, e.also = &message{consent: &policies.Consent{}}, nil, nil
	if s.charge(e.message.size()); e.stored {
		e.ticket = s.engine.store.addEntry(s, e)
	}
}

// NotifyErasure sends a notice to a connected client that has subscribed to them. Any other asks when it is back.
func (e *Engine) NotifyErasure(principal, client string, notice []byte) {
	if e.notifyHere(principal, client, notice); e.cluster == nil {
		return
	}
	for _, p := range e.cluster.allPeers() {
		if p.is(mesh.Present) {
			p.tell(call{Method: methodNotify, Session: sessionKey{Client: client, Principal: principal}, Notice: notice}, false)
		}
	}
}

func (e *Engine) notifyHere(principal, client string, notice []byte) {
	var due wakeups
	for _, s := range e.registry.matching(client) {
		s.locked(func() {
			if s.id == client && s.identity.Principal == principal && s.wantsErasures() {
				s.tell(e.Parser.ErasuresTopic(), wire.Publish{Payload: notice}, &due)
			}
		})
	}
	due.flush()
}

func (s *session) wantsErasures() bool {
	return s.subs[subscriptionKey{filter: policies.Filter(s.engine.Parser.ErasuresTopic())}] != nil
}

// sendPendingErasures repeats each notice that the client has not confirmed.
func (c *client) sendPendingErasures() {
	e, s, wanted := c.engine, c.session, false
	if s.locked(func() { wanted = s.wantsErasures() }); !wanted || e.Erasures == nil {
		return
	}
	c.Idle()
	ctx, cancel := context.WithTimeout(e.running, controlTimeout)
	defer cancel()
	notices, err := e.Erasures.PendingErasures(ctx, c.sender())
	if err != nil {
		e.Log.Warn("cannot look up erasure notices; they are sent at the client's next connection", "client", c.id, "error", err)
	}
	s.locked(func() {
		for _, notice := range notices {
			s.tell(e.Parser.ErasuresTopic(), wire.Publish{Payload: notice}, &c.due)
		}
	})
	c.Idle()
}
