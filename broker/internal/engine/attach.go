package engine

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

var (
	errAnonymous = wire.Errorf(wire.NotAuthorized,
		"anonymous clients are let in only on loopback while no principal exists, or with --allow-anonymous")
	errPrincipalGone = wire.Errorf(wire.NotAuthorized, "the principal has been removed")
	errTakenOver     = wire.Errorf(wire.TakenOver, "another connection has taken over this client id")
)

// CheckMayConnect refuses a client that the policy in force does not let in.
func (c *Connection) CheckMayConnect() *wire.Error {
	if c.Rights(c.engine.Gate.Snapshot()).MayConnect() {
		return nil
	}
	return notLetIn(c.identity.Principal)
}

func notLetIn(principal string) *wire.Error {
	if principal == "" {
		return errAnonymous
	}
	return errPrincipalGone
}

// SetWill gives the connection a will that has been checked. Call it before attaching.
func (c *Connection) SetWill(will *sessionstore.Will) { c.will = will }

// Attach gives the connection its session, wherever in the cluster that is, and reports whether there was one already.
// Unless it refuses, the caller must call Close in the end.
func (c *Connection) Attach(request *wire.Connect) (resumed bool, refused *wire.Error) {
	return c.engine.cluster.Attach(c, request)
}

// attachment is the outcome of one attempt to give a connection its session.
type attachment struct {
	holder   *Connection // has the session, and must leave it first
	refused  *wire.Error
	resumed  bool
	followUp followUp
	ticket   journal.Ticket
}

// AttachHere is Attach without asking other nodes. stamp is that of the takeover in a cluster, and otherwise 0.
// A connection that holds the session is ended first, so a session never has two readers.
func (c *Connection) AttachHere(request *wire.Connect, stamp uint64) (resumed bool, refused *wire.Error) {
	e := c.engine
	var (
		a   attachment
		due Wakeups
	)
	for {
		e.Store.Together(func() {
			a = c.tryAttach(request, stamp)
			e.carryOut(a.followUp, &due)
		})
		if a.holder == nil {
			break
		}
		a.holder.takeOver()
	}
	due.Flush()
	if a.refused != nil {
		return a.resumed, a.refused
	}
	// A session that exists already goes on even if the disk fails, since its client is the one who can empty it.
	err := e.Store.Wait(a.ticket)
	if err != nil && !a.resumed && c.session.durable {
		c.session.locked(func() { c.session.expiry, c.session.will = 0, nil })
		c.Close()
		return false, sessionstore.ErrCannotStore
	}
	return a.resumed, nil
}

func (c *Connection) tryAttach(request *wire.Connect, stamp uint64) (a attachment) {
	e := c.engine
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	s := e.registry.findLocked(c.SessionKey())
	// This is checked again under the lock. If the principal is being removed, then either the check fails or the
	// removal finds the session and ends it.
	a.refused = c.CheckMayConnect()
	if a.refused != nil {
		return a
	}
	if s != nil && s.connection != nil {
		return attachment{holder: s.connection}
	}
	a.refused = e.checkRoom(s == nil)
	if a.refused != nil {
		return a
	}
	if s != nil && (request.CleanStart || s.superseded) {
		s.locked(func() { a.followUp, a.ticket = s.end() })
		s = nil
	}
	a.resumed = s != nil
	if !a.resumed {
		s = c.newSession(request.SessionExpiry > 0)
		e.register(s)
	}
	s.locked(func() {
		s.stopTimer()
		s.recipient.SetIdentity(c.identity, c.rights)
		s.connection, c.session = c, s
		s.will, c.will = c.will, nil
		s.since, s.expiry, s.stamp, s.handedOver = time.Now(), request.SessionExpiry, stamp, false
		s.outbox.resent = 0
		for i := range s.outbox.inflight.count {
			s.outbox.inflight.at(i).inWindow = false
		}
		for g := range s.groups {
			e.membersChanged(g)
		}
		a.ticket = max(a.ticket, s.save())
	})
	e.Stats.Connections.Add(1)
	return a
}

// newSession returns a session for c's client. The caller holds the registry's lock until it has registered it.
func (c *Connection) newSession(durable bool) *session {
	e := c.engine
	return &session{
		engine: e, id: c.id, number: e.registry.lastNumber + 1, durable: durable,
		recipient: e.Gate.NewRecipient(c.id, c.identity, c.rights),
	}
}

func (e *Engine) checkRoom(newSession bool) *wire.Error {
	switch {
	case e.Draining():
		return wire.Errorf(wire.ServerUnavailable, "the broker is shutting down")
	case e.Stats.Connections.Load() >= int64(e.Limits.Connections):
		return wire.Errorf(wire.QuotaExceeded,
			"the broker has its limit of %d connections (--max-connections)", e.Limits.Connections)
	case newSession && e.Stats.Sessions.Load() >= int64(e.Limits.Sessions):
		return wire.Errorf(wire.QuotaExceeded,
			"the broker has its limit of %d sessions (--max-sessions)", e.Limits.Sessions)
	}
	return nil
}
