package engine

import (
	"cmp"
	"strings"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// The values of the Retain Handling option.
const (
	retainedAlways = iota
	retainedIfNew
)

// application is one filter of a SUBSCRIBE on its way to a verdict.
type application struct {
	command.Subscription
	written string
	options wire.Options
	refused *wire.Error
	verdict policies.Verdict
	purpose policies.Purpose // claimed or presubscribed
}

// Subscribe decides on each filter, and answers before any message that it brings.
func (c *client) Subscribe(packet *wire.Subscribe) *wire.Error {
	s := c.session
	var (
		codes    = make([]wire.Code, len(packet.Filters))
		remarks  []string
		ticket   journal.Ticket
		erasures bool
	)
	applications, wanted, err := c.vetAll(packet)
	if err != nil {
		return err
	}
	if c.engine.cluster != nil && len(wanted) > 0 {
		defer c.engine.cluster.expect(wanted)()
	}
	s.locked(func() { c.muted = true })
	for i := range applications {
		a := &applications[i]
		if a.refused == nil {
			var stored journal.Ticket
			stored, a.refused = c.grant(a)
			ticket = max(ticket, stored)
		}
		if a.refused != nil {
			codes[i], remarks = a.refused.Code, append(remarks, a.refused.Reason)
			c.decline(a)
			continue
		}
		codes[i], erasures = wire.Code(a.options.QoS), erasures || a.Channel == command.Erasures
		if warnings := c.view().Undeclared(a.Purpose); len(warnings) > 0 {
			remarks = append(remarks, warnings...)
			c.engine.Log.Warn("subscription accepted with a warning", "client", c.id, "filter", a.written, "warning", warnings[0])
		}
	}
	s.locked(func() {
		c.holdFor(ticket)
		c.packets = c.dialect.AppendSuback(c.packets, wire.TypeSubscribe, packet.ID, codes, strings.Join(remarks, "; "))
		c.muted, c.quietUntil = false, c.lastTicket()
	})
	if erasures {
		c.sendPendingErasures()
	}
	return nil
}

// vetAll returns an application for each filter, and what those that pass will want from other nodes.
func (c *client) vetAll(packet *wire.Subscribe) (applications []application, wanted []interest, err *wire.Error) {
	if err := c.awaitLease(); err != nil {
		return nil, nil, err
	}
	purposes := command.Condense(packet.Purposes)
	for i, written := range packet.Filters {
		a := application{written: written, options: packet.Options[i]}
		switch a.refused = c.vet(&a, purposes); {
		case a.refused != nil && a.refused.Code == wire.ProtocolError:
			return nil, nil, a.refused
		case a.refused == nil && a.Channel == command.Topics:
			wanted = append(wanted, interestIn(subscriptionKey{a.Group, a.Filter}, a.Purpose, keyFor(c.id, c.identity)))
		}
		applications = append(applications, a)
	}
	return applications, wanted, nil
}

// vet parses an application and checks it against the roles and the mode.
func (c *client) vet(a *application, properties []string) *wire.Error {
	e, v := c.engine, c.view()
	var err error
	if a.Subscription, err = e.Parser.Subscribe(a.written, properties); err == nil {
		err = e.Limits.CheckDepth(string(a.Filter))
	}
	if c.bridge {
		a.options = bridged(a.options, a.Group != "")
	}
	switch {
	case err != nil:
		return &wire.Error{Code: wire.BadFilter, Reason: err.Error()}
	case a.Group != "" && a.options.NoLocal:
		return wire.Errorf(wire.ProtocolError, "a shared subscription cannot be No Local")
	case a.Channel != command.Topics:
		return nil
	}
	a.purpose = cmp.Or(a.Purpose, v.PresubscribedPurpose(c.identity.Principal, c.id, a.Filter))
	if err := v.CheckDeclared(a.Purpose); err != nil {
		return &wire.Error{Code: wire.NotAuthorized, Reason: err.Error()}
	}
	if rights := c.rightsIn(v.Snapshot); !rights.MaySubscribe(a.Filter) {
		return wire.Errorf(wire.NotAuthorized, "no role grants subscribing to all of %.200q", a.Filter)
	} else if !rights.MayClaim(a.purpose) {
		return wire.Errorf(wire.NotAuthorized, "no role grants the purpose %q", a.purpose)
	}
	example, admitted := v.Admit(a.Filter, a.purpose, v.now)
	if !admitted {
		a.verdict = example.Verdict
		return wire.Errorf(wire.NotAuthorized, "%s: %s", example.Reason, v.Explain(example.Topic, a.purpose, v.now).Detail)
	}
	return nil
}

// grant makes the subscription and queues its retained messages, in one step
// for publishers: nothing is missed in between, and nothing newer goes first.
func (c *client) grant(a *application) (ticket journal.Ticket, refused *wire.Error) {
	e, s, key := c.engine, c.session, subscriptionKey{a.Group, a.Filter}
	e.retained.mu.RLock()
	defer e.retained.mu.RUnlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.subs[key]
	unchanged := old != nil && old.claimed == a.Purpose && old.Options == a.options
	switch {
	case old == nil && len(s.subs) >= e.Limits.Subscriptions:
		return 0, wire.Errorf(wire.QuotaExceeded, "the session has its limit of %d subscriptions (--max-subscriptions)", e.Limits.Subscriptions)
	case old == nil && s.filterBytes+key.size() > mostFilterBytes:
		return 0, wire.Errorf(wire.QuotaExceeded, "the session's filters have reached their limit of %d bytes in all", mostFilterBytes)
	case s.durable && !unchanged && e.store.Err() != nil:
		return 0, errCannotStore
	}
	sub := s.subscribe(key, a.Purpose, a.options)
	if s.durable && (!unchanged || e.store.Err() == nil) {
		ticket = e.store.putSubscription(sub)
	}
	if !sub.indexed {
		return ticket, nil
	}
	s.noteEvent(policies.DecidedSubscription, string(a.Filter), a.purpose, policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed}, "")
	if handling := a.options.RetainHandling; a.Group == "" && (handling == retainedAlways || handling == retainedIfNew && old == nil) {
		c.queueRetained(sub)
	}
	return ticket, nil
}

func (c *client) decline(a *application) {
	refused := a.refused
	if a.verdict.Reason == "" {
		a.verdict = verdictOf(refused)
	}
	detail := strings.TrimPrefix(refused.Reason, string(a.verdict.Reason)+": ") // the log has a field for that
	c.session.locked(func() {
		c.session.noteEvent(policies.DecidedSubscription, cmp.Or(string(a.Filter), a.written), a.purpose, a.verdict, detail)
	})
	c.engine.Stats.RefusedSubscriptions.Add(1)
	c.engine.Log.Warn("subscription refused", "client", c.id, "principal", c.identity.Principal, "filter", a.written, "cause", refused.Reason)
	c.reply(&wire.Publish{}, result{Command: a.written, Error: refused.Reason})
}

// Unsubscribe removes subscriptions, in whichever spelling they are named.
func (c *client) Unsubscribe(id uint16, filters []string) *wire.Error {
	// A crash must not leave an entry without both its subscription and that one's purpose.
	c.engine.store.Together(func() { c.unsubscribe(id, filters) })
	return nil
}

func (c *client) unsubscribe(id uint16, filters []string) {
	s, removed := c.session, map[*subscription]bool{}
	s.mu.Lock()
	defer s.mu.Unlock()
	var (
		codes   = make([]wire.Code, len(filters))
		remarks []string
		ticket  journal.Ticket
	)
	for i, written := range filters {
		parsed, err := c.engine.Parser.Unsubscribe(written)
		if err != nil {
			codes[i], remarks = wire.BadFilter, append(remarks, err.Error())
		} else if sub := s.subs[subscriptionKey{parsed.Group, parsed.Filter}]; sub != nil {
			ticket, removed[sub] = s.unsubscribe(sub), true
		} else {
			codes[i] = wire.NoSubscriptionExisted
		}
	}
	if s.durable && len(removed) > 0 {
		s.keepPurposes(removed)
	}
	c.holdFor(ticket)
	c.packets = c.dialect.AppendSuback(c.packets, wire.TypeUnsubscribe, id, codes, strings.Join(remarks, "; "))
}
