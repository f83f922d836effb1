package engine

import (
	"math/bits"
	"strings"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Publish takes one PUBLISH: a message or a command.
func (c *client) Publish(p *wire.Publish) *wire.Error {
	topic, err := c.topicOf(p)
	if err == nil {
		err = c.awaitLease()
	}
	if err != nil {
		return err
	}
	if c.engine.draining.Load() {
		// Left unacknowledged, a message at QoS 1 or 2 stays the client's to send again.
		if p.QoS == 0 {
			c.session.locked(func() { c.session.dropped(droppedShutdown, topic) })
		}
		return nil
	}
	if p.QoS == 2 && c.repeated(p.ID) {
		return nil
	}
	// The last topic that was routed is known to be an ordinary one.
	if topic == c.route.topic {
		return c.forward(p, topic, topic, nil)
	}
	if !c.engine.Parser.IsCommand(topic) {
		if err := policies.CheckTopic(topic); err != nil {
			return &wire.Error{Code: wire.BadTopic, Reason: err.Error()}
		}
		return c.forward(p, topic, topic, nil)
	}
	parsed, malformed := c.engine.Parser.Publish(topic)
	if malformed == nil && parsed.Kind == command.Narrowed {
		return c.forward(p, topic, parsed.Topic, []policies.Terms{parsed.Terms})
	}
	return c.command(p, topic, parsed, malformed)
}

func (c *client) topicOf(p *wire.Publish) (string, *wire.Error) {
	topic := c.route.topic
	switch {
	case p.Alias > inboundAliases:
		return "", wire.Errorf(wire.BadTopicAlias, "topic alias %d passes the Topic Alias Maximum of %d", p.Alias, inboundAliases)
	case len(p.Topic) == 0:
		if topic = c.aliasedIn[p.Alias]; topic == "" {
			return "", wire.Errorf(wire.ProtocolError, "a PUBLISH needs a topic, or an alias that has been given one")
		}
		return topic, nil
	case string(p.Topic) == topic:
	case !wire.ValidText(p.Topic):
		return "", wire.Errorf(wire.Malformed, "a topic must be UTF-8 without NUL")
	default:
		topic = string(p.Topic)
	}
	if p.Alias != 0 {
		if c.aliasedIn == nil {
			c.aliasedIn = map[uint16]string{}
		}
		c.aliasedIn[p.Alias] = topic
	}
	return topic, nil
}

// repeated answers a QoS 2 PUBLISH that has been taken already, and reports whether it has.
func (c *client) repeated(id uint16) bool {
	ticket, known := c.session.inbound[id]
	if known {
		c.acknowledge(wire.Ack{Type: wire.TypePubrec, ID: id}, "", ticket)
	}
	return known
}

// forward routes a message that was sent on the topic written, and is for topic.
func (c *client) forward(p *wire.Publish, written, topic string, terms []policies.Terms) *wire.Error {
	e, v := c.engine, c.view()
	if len(terms) > 0 || p.Allow != nil || p.Prohibit != nil {
		var err error
		if terms, err = e.narrowingOf(p, terms, v); err != nil {
			return c.refuse(p, written, policies.DecidedCommand, err)
		}
	}
	known := topic == c.route.topic || c.isBridgeState(topic)
	if err := e.mayPublish(c.rightsIn(v.Snapshot), topic, known); err != nil {
		return c.refuse(p, written, policies.DecidedPublish, err)
	}
	e.index.resolve(&c.route, topic)
	if p.QoS > 0 && e.store.Err() != nil && (p.Retain || p.QoS == 2 && c.session.durable || e.needsDisk(&c.route)) {
		return c.refuse(p, written, policies.DecidedPublish, errCannotStore)
	}
	d := dispatch{view: v, due: &c.due, message: newMessage(topic, p, c.origin, terms).seal(v, c.route.consentIn(&v))}
	if p.HasExpiry {
		d.message.expireAfter(v.now, p.Expiry)
	}
	var full *wire.Error
	if p.QoS == 2 && c.session.durable {
		// A crash must keep both the message and its identifier, or neither.
		e.store.Together(func() { full = c.distribute(p, &d) })
	} else {
		full = c.distribute(p, &d)
	}
	if full != nil {
		return c.refuse(p, written, policies.DecidedPublish, full)
	}
	if c.received++; !c.route.consent.Reserved {
		c.sight(topic, v.now)
	}
	c.confirm(p, d.ticket)
	return nil
}

func (c *client) distribute(p *wire.Publish, d *dispatch) *wire.Error {
	full := c.engine.send(d, &c.route, p.QoS > 0)
	if full == nil {
		d.ticket = c.remember(p, d.ticket)
	}
	return full
}

// remember keeps the identifier of a QoS 2 PUBLISH, and returns the ticket that its PUBREC must wait for.
func (c *client) remember(p *wire.Publish, ticket journal.Ticket) journal.Ticket {
	s := c.session
	if p.QoS != 2 {
		return ticket
	}
	if s.durable {
		ticket = c.engine.store.addInbound(s, p.ID)
	}
	s.keepInbound(p.ID, ticket)
	return ticket
}

// confirm acknowledges a PUBLISH once ticket is durable.
func (c *client) confirm(p *wire.Publish, ticket journal.Ticket) {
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

// mayPublish is the check on every message and will. A known topic needs only the right: it has
// passed before, or is the sender's own state as a bridge.
func (e *Engine) mayPublish(rights *policies.Rights, topic string, known bool) error {
	if !known {
		if err := e.Limits.CheckDepth(topic); err != nil {
			return err
		}
		if first, _, _ := strings.Cut(topic, "/"); first == "$SYS" || first == "$share" {
			return wire.Errorf(wire.NotAuthorized, "clients cannot publish under %s", first)
		}
	}
	if !rights.MayPublish(topic) {
		return wire.Errorf(wire.NotAuthorized, "no role grants publishing on %.200q", topic)
	}
	return nil
}

// mayPublish checks a topic against the client's rights as they are now.
func (c *client) mayPublish(topic string) error {
	return c.engine.mayPublish(c.rightsIn(c.engine.gate.snapshot.Load()), topic, false)
}

// narrowingOf adds the terms in p's user properties to those in its topic, and checks all.
func (e *Engine) narrowingOf(p *wire.Publish, terms []policies.Terms, v view) ([]policies.Terms, error) {
	if p.Allow != nil || p.Prohibit != nil {
		more, err := e.Parser.PropertyTerms(p.Allow, p.Prohibit)
		if err != nil {
			return nil, err
		}
		terms = append(terms, more)
	}
	for _, t := range terms {
		if err := v.Check(policies.Change{Kind: policies.Reserve, Allow: t.Allow, Prohibit: t.Prohibit}, e.Limits.Limits); err != nil {
			return nil, err
		}
	}
	return terms, nil
}

// refuse tells the client that its PUBLISH failed, in the best way that its
// protocol has. A client that cannot be told is disconnected, so that it never
// takes silence or an ack for success; only a plain message at QoS 0, which
// nobody vouched for, is just dropped. So is a bridge's state, which it would send
// again at each connection and never get to its messages.
func (c *client) refuse(p *wire.Publish, topic string, kind policies.DecisionKind, err error) *wire.Error {
	refused := c.engine.refusalOf(err)
	isCommand := kind == policies.DecidedCommand
	c.recordRefusal(kind, topic, refused)
	told, lenient := c.reply(p, result{Command: topic, Error: refused.Reason}), isCommand && c.engine.Parser.Compat
	switch {
	case p.QoS > 0 && c.dialect.Version == wire.V5 && !lenient:
		c.acknowledge(firstAck(p, refused.Code), refused.Reason, 0)
	case told || lenient || c.isBridgeState(topic):
		c.confirm(p, c.remember(p, 0))
	case isCommand || p.QoS > 0:
		return refused
	}
	return nil
}

func (c *client) recordRefusal(kind policies.DecisionKind, topic string, refused *wire.Error) {
	e := c.engine
	c.session.locked(func() { c.session.noteEvent(kind, topic, "", verdictOf(refused), refused.Reason) })
	if kind == policies.DecidedCommand {
		e.Stats.FailedCommands.Add(1)
		e.Log.Warn("command failed", "client", c.id, "principal", c.identity.Principal, "command", topic, "cause", refused.Reason)
		return
	}
	e.Stats.RefusedPublishes.Add(1)
	// A device can repeat this thousands of times a second; the decision log has each.
	if c.refusals++; c.refusals <= 16 || bits.OnesCount64(c.refusals) == 1 {
		e.Log.Warn("message refused", "client", c.id, "principal", c.identity.Principal, "topic", topic, "cause", refused.Reason, "refused_so_far", c.refusals)
	}
}
