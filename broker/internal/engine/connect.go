package engine

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostClientIDBytes = 1024
	inboundAliases    = 128
)

// Accept decides on a CONNECT, and gives the client its session.
func (e *Engine) Accept(conn *front.Conn, request *wire.Connect) (front.Peer, wire.Connack, *wire.Error) {
	ack := wire.Connack{
		ReceiveMax: e.Limits.ReceiveMaximum, TopicAliasMax: inboundAliases, MaxPacketSize: conn.MaxPacketSize(),
	}
	if request.ClientID == "" {
		request.ClientID = "telos-" + rand.Text()
		ack.AssignedID = request.ClientID
	}
	var c *client
	ack, err := wire.DialectOf(request).FitConnack(ack)
	if err == nil {
		c, err = e.admit(conn, request)
	}
	if err == nil && e.cluster != nil && ack.AssignedID == "" {
		ack.SessionPresent, err = e.cluster.attach(c, request)
	} else if err == nil {
		ack.SessionPresent, err = e.attach(c, request)
	}
	if err != nil {
		e.Stats.RefusedConnections.Add(1)
		return nil, ack, err
	}
	e.Stats.AcceptedConnections.Add(1)
	e.Log.Debug("client connected", "client", request.ClientID, "principal", c.identity.Principal, "remote", conn.Remote().String())
	return c, ack, nil
}

// admit finds out who the client is, and checks its will.
func (e *Engine) admit(conn *front.Conn, request *wire.Connect) (*client, *wire.Error) {
	if len(request.ClientID) > mostClientIDBytes {
		return nil, wire.Errorf(wire.BadClientID, "the client id is %d bytes long; the limit is %d", len(request.ClientID), mostClientIDBytes)
	}
	if e.stale() {
		return nil, errStale
	}
	ctx, cancel := context.WithTimeout(e.running, controlTimeout)
	defer cancel()
	identity, err := e.Control.Authenticate(ctx, policies.Credentials{
		Client: request.ClientID, Username: request.Username, Password: request.Password,
		Certificate: conn.Certificate(), Remote: conn.Remote().Addr(), Local: conn.Local(),
	})
	if err != nil {
		refused := e.refusalOf(err)
		if code, ok := map[wire.Code]wire.Code{wire.QuotaExceeded: wire.ConnectionRatePassed, wire.Unspecified: wire.ServerUnavailable}[refused.Code]; ok {
			refused.Code = code
		}
		return nil, refused
	}
	c := newClient(e, conn, request, identity)
	if refused := c.mayConnect(); refused != nil {
		return nil, refused
	}
	var refused *wire.Error
	if request.Will != nil {
		c.will, refused = c.willOf(request)
	}
	return c, refused
}

func (c *client) mayConnect() *wire.Error {
	switch {
	case c.rightsIn(c.engine.gate.snapshot.Load()).MayConnect():
		return nil
	case c.identity.Principal == "":
		return errAnonymous
	}
	return errPrincipalGone
}

var (
	errAnonymous = wire.Errorf(wire.NotAuthorized,
		"anonymous clients are let in only on loopback while no principal exists, or with --allow-anonymous")
	errPrincipalGone = wire.Errorf(wire.NotAuthorized, "the principal has been removed")
	errTakenOver     = wire.Errorf(wire.TakenOver, "another connection has taken over this client id")
	errCannotStore   = wire.Errorf(wire.QuotaExceeded, "the broker cannot write to its disk, which may be full")
)

// refusalOf turns an error into what a client may be told.
func (e *Engine) refusalOf(err error) *wire.Error {
	if refused, ok := errors.AsType[*wire.Error](err); ok {
		return &wire.Error{Code: refused.Code, Reason: refused.Reason}
	}
	refusal, ok := errors.AsType[*policies.Refusal](err)
	if !ok {
		e.Log.Error("the control plane failed", "error", err)
		return wire.Errorf(wire.Unspecified, "the control plane failed; the broker's log has the cause")
	}
	code, known := map[policies.RefusalKind]wire.Code{
		policies.Invalid: wire.BadTopic, policies.NotFound: wire.BadTopic, policies.Unauthenticated: wire.BadCredentials,
		policies.Forbidden: wire.NotAuthorized, policies.OverLimit: wire.QuotaExceeded,
	}[refusal.Kind]
	if !known {
		code = wire.Unspecified
	}
	return &wire.Error{Code: code, Reason: refusal.Message}
}

// attachment is the outcome of one attempt to give a client its session.
type attachment struct {
	rival   *client // must leave first
	refused *wire.Error
	resumed bool
	left    leftovers
	ticket  journal.Ticket
}

// attach reports whether the session was there already. A connection that
// holds it is ended first, so a session never has two readers.
func (e *Engine) attach(c *client, request *wire.Connect) (bool, *wire.Error) {
	var (
		a   attachment
		due wakeups
	)
	for {
		e.store.Together(func() {
			a = e.tryAttach(c, request)
			e.tidy(a.left, &due)
		})
		if a.rival == nil {
			break
		}
		a.rival.conn.Finish(errTakenOver)
		<-a.rival.done
	}
	due.flush()
	// A session that exists goes on with a failing disk: its client is the one who can empty it.
	if a.refused == nil && e.store.Wait(a.ticket) != nil && !a.resumed && c.session.durable {
		c.session.locked(func() { c.session.expiry, c.session.will = 0, nil })
		c.Closed()
		a.refused = errCannotStore
	}
	return a.resumed, a.refused
}

func (e *Engine) tryAttach(c *client, request *wire.Connect) (a attachment) {
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	s := e.registry.findLocked(keyFor(c.id, c.identity))
	// Asked again under the lock, so that a principal removed meanwhile either refuses the client or finds it.
	if a.refused = c.mayConnect(); a.refused != nil {
		return a
	}
	if s != nil && s.client != nil {
		return attachment{rival: s.client}
	}
	if a.refused = e.checkRoom(s == nil); a.refused != nil {
		return a
	}
	if s != nil && (request.CleanStart || s.superseded) {
		s.locked(func() { a.left, a.ticket = s.end() })
		s = nil
	}
	if a.resumed = s != nil; !a.resumed {
		s = &session{engine: e, id: request.ClientID, serial: e.registry.lastSerial + 1, durable: request.SessionExpiry > 0, identity: c.identity}
		e.register(s)
	}
	s.locked(func() {
		s.stopTimer()
		s.client, s.identity, s.rights, s.since, s.expiry = c, c.identity, c.rights, time.Now(), request.SessionExpiry
		s.will, c.will, c.session = c.will, nil, s
		s.outbox.resent, s.stamp, s.handedOver = 0, c.stamp, false
		for i := range s.outbox.inflight.count {
			s.outbox.inflight.at(i).counted = false
		}
		a.ticket = max(a.ticket, s.save())
	})
	e.Stats.Connections.Add(1)
	return a
}

func (e *Engine) checkRoom(newSession bool) *wire.Error {
	switch {
	case e.draining.Load():
		return wire.Errorf(wire.ServerUnavailable, "the broker is shutting down")
	case e.Stats.Connections.Load() >= int64(e.Limits.Connections):
		return wire.Errorf(wire.QuotaExceeded, "the broker has its limit of %d connections (--max-connections)", e.Limits.Connections)
	case newSession && e.Stats.Sessions.Load() >= int64(e.Limits.Sessions):
		return wire.Errorf(wire.QuotaExceeded, "the broker has its limit of %d sessions (--max-sessions)", e.Limits.Sessions)
	}
	return nil
}
