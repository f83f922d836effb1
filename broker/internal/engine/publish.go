package engine

import (
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// LastTopic returns the topic of the last message given to RouteMessage, or "". That topic has passed the checks
// that do not depend on the policy.
func (c *Connection) LastTopic() string { return c.route.topic }

// RouteMessage seals a message that the client may publish, routes it, and acknowledges it once it is safe. terms are
// the purposes that the publisher named. If it refuses the message, the caller must tell the client.
func (c *Connection) RouteMessage(p *wire.Publish, topic string, terms []policies.Terms, v *gate.View) *wire.Error {
	e := c.engine
	storesID := p.QoS == 2 && c.session.durable
	e.index.resolve(&c.route, topic)
	if p.QoS > 0 && e.StoreFailing() && (p.Retain || storesID || e.needsDisk(&c.route)) {
		return sessionstore.ErrCannotStore
	}
	draft := message.NewDraft(topic, p, c.origin, terms)
	if p.HasExpiry {
		draft.ExpireAfter(v.Now, p.Expiry)
	}
	consent := c.route.consentIn(v)
	d := Dispatch{View: *v, Due: &c.due, Message: draft.Seal(v.Snapshot, v.Now, consent)}
	var refused *wire.Error
	if p.QoS > 0 && e.RefuseOverflow {
		refused = e.checkOverflow(&d)
	}
	switch {
	case refused != nil:
	case storesID:
		// A crash must keep both the message and its identifier, or neither.
		e.Store.Together(func() { refused = c.routeAndKeepID(p, &d) })
	default:
		refused = c.routeAndKeepID(p, &d)
	}
	if refused != nil {
		return refused
	}
	c.received++
	sample := !consent.Reserved && c.sampling.Allow(v.Now)
	if sample {
		e.unreserved.Add(topic, c.id, v.Now)
	}
	c.confirm(p, d.Ticket)
	if d.Ticket != 0 && e.Backlogs.Unwritten() > mostUnwritten {
		c.awaitDisk(d.Ticket)
	}
	return nil
}

func (c *Connection) routeAndKeepID(p *wire.Publish, d *Dispatch) *wire.Error {
	refused := c.engine.route(d, &c.route, p.QoS > 0)
	if refused == nil {
		d.Ticket = c.keepID(p, d.Ticket)
	}
	return refused
}

// keepID keeps the identifier of a QoS 2 PUBLISH until its PUBREL. It returns the ticket that the PUBREC must wait for.
func (c *Connection) keepID(p *wire.Publish, ticket journal.Ticket) journal.Ticket {
	s := c.session
	if p.QoS != 2 {
		return ticket
	}
	if s.durable {
		ticket = c.engine.Store.AddInbound(s.number, p.ID)
	}
	s.keepInbound(p.ID, ticket)
	return ticket
}

// AnswerDuplicate acknowledges a QoS 2 PUBLISH again if it has been taken already, and reports whether it has.
func (c *Connection) AnswerDuplicate(id uint16) bool {
	ticket, known := c.session.inbound[id]
	if known {
		c.acknowledge(wire.Ack{Type: wire.TypePubrec, ID: id}, "", ticket)
	}
	return known
}

// AnswerSuccess acknowledges a PUBLISH that is not routed, such as a command.
func (c *Connection) AnswerSuccess(p *wire.Publish) { c.confirm(p, c.keepID(p, 0)) }

// AnswerFailure tells an MQTT 5 client that its PUBLISH at QoS 1 or 2 is refused.
func (c *Connection) AnswerFailure(p *wire.Publish, refused *wire.Error) {
	c.acknowledge(firstAck(p, refused.Code), refused.Reason, 0)
}

// confirm acknowledges a PUBLISH once ticket is durable.
func (c *Connection) confirm(p *wire.Publish, ticket journal.Ticket) {
	if p.QoS > 0 {
		c.acknowledge(firstAck(p, wire.Success), "", ticket)
	}
}

func firstAck(p *wire.Publish, code wire.Code) wire.Ack {
	if p.QoS == 2 {
		return wire.Ack{Type: wire.TypePubrec, ID: p.ID, Code: code}
	}
	return wire.Ack{Type: wire.TypePuback, ID: p.ID, Code: code}
}

// CountDropAtShutdown counts a message that the client has sent and that is not taken because of Drain.
func (c *Connection) CountDropAtShutdown(topic string) {
	c.session.locked(func() { c.session.logDrop(stats.Shutdown, topic) })
}

// PublishToOthers publishes p in the client's name, to every session but its own.
func (c *Connection) PublishToOthers(topic string, p *wire.Publish) {
	c.engine.publish(message.NewDraft(topic, p, c.origin, nil), c.session, &c.due)
}

// CheckRightToPublish is the check of the roles on every message and will.
func CheckRightToPublish(rights *policies.Rights, topic string) *wire.Error {
	if !rights.MayPublish(topic) {
		return wire.Errorf(wire.NotAuthorized, "no role grants publishing on %.200q", topic)
	}
	return nil
}

// publish seals and routes a message that no client is waiting to have acknowledged.
func (e *Engine) publish(draft message.Draft, except *session, due *Wakeups) {
	v := e.Gate.View()
	m := draft.Seal(v.Snapshot, v.Now, v.Consent(draft.Topic(), v.Now))
	d := Dispatch{View: v, Message: m, Due: due, except: except}
	_ = e.route(&d, &Route{}, false) // it refuses nothing without mustKeep
}

func (e *Engine) publishWill(s *session, owner policies.Identity, w *sessionstore.Will, due *Wakeups) {
	v := e.Gate.View()
	refused := CheckRightToPublish(v.Rights(owner, s.id), w.Topic)
	if refused != nil {
		s.locked(func() {
			s.recipient.RecordEvent(gate.Event{
				Kind: policies.DecidedPublish, Topic: w.Topic,
				Verdict: policies.Verdict{Reason: policies.ReasonNotAuthorized}, Detail: "a will: " + refused.Reason,
			})
		})
		e.Stats.RefusedPublishes.Add(1)
		e.Log.Warn("will refused",
			"client", s.id, "principal", owner.Principal, "topic", w.Topic, "cause", refused.Reason)
		return
	}
	p := wire.Publish{Payload: w.Payload, QoS: w.QoS, Retain: w.Retain}
	p.Forward = w.Properties
	draft := message.NewDraft(w.Topic, &p, message.OriginOf(s.id, owner), w.Terms)
	if w.Expiry > 0 {
		draft.ExpireAfter(v.Now, w.Expiry)
	}
	e.publish(draft, nil, due)
}

func (e *Engine) publishSys() {
	figures := e.Stats.SysFigures()
	figures["version"] = "telos " + e.Version
	figures["uptime"] = fmt.Sprintf("%d seconds", time.Since(e.started)/time.Second)
	figures["policy/revision"] = e.Gate.Snapshot().Revision()
	var due Wakeups
	for name, value := range figures {
		p := wire.Publish{Payload: fmt.Append(nil, value), Retain: true}
		draft := message.NewDraft("$SYS/broker/"+name, &p, "", nil)
		draft.MakeVolatile()
		e.publish(draft, nil, &due)
	}
	due.Flush()
}
