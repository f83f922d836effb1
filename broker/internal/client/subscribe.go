package client

import (
	"cmp"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// filterRequest is one filter of a SUBSCRIBE, with what has been found out about it.
type filterRequest struct {
	command.Subscription
	written string // as the client sent it
	options wire.Options
	purpose policies.Purpose // the claimed or presubscribed one

	refused *wire.Error
	denial  policies.Verdict // set if the reservations are why it is refused
}

func (r *filterRequest) record() sessionstore.Subscription {
	return sessionstore.Subscription{Group: r.Group, Filter: r.Filter, Purpose: r.Purpose, Options: r.options}
}

// Subscribe decides on each filter. The SUBACK goes out before any message that the new subscriptions bring.
func (c *client) Subscribe(packet *wire.Subscribe) *wire.Error {
	refused := c.awaitLease()
	if refused != nil {
		return refused
	}
	requests := make([]filterRequest, len(packet.Filters))
	purposes := command.Condense(packet.Purposes)
	var wanted []sessionstore.Subscription
	for i := range requests {
		r := &requests[i]
		r.written, r.options = packet.Filters[i], packet.Options[i]
		r.refused = c.checkFilter(r, purposes)
		if r.refused != nil && r.refused.Code == wire.ProtocolError {
			return r.refused
		}
		if r.refused == nil && r.Channel == command.Topics {
			wanted = append(wanted, r.record())
		}
	}
	done := c.BeginSubscribe(wanted)
	defer done()
	c.subscribeAll(packet.ID, requests)
	if slices.ContainsFunc(requests, func(r filterRequest) bool {
		return r.refused == nil && r.Channel == command.Erasures
	}) {
		c.sendPendingErasures()
	}
	return nil
}

// subscribeAll makes the subscriptions that have passed their checks, and answers for all of them.
func (c *client) subscribeAll(packetID uint16, requests []filterRequest) {
	var (
		codes   = make([]wire.Code, len(requests))
		remarks []string
		ticket  journal.Ticket
	)
	for i := range requests {
		r := &requests[i]
		if r.refused == nil {
			var stored journal.Ticket
			stored, r.refused = c.AddSubscription(r.record(), r.purpose)
			ticket = max(ticket, stored)
		}
		if r.refused != nil {
			codes[i] = r.refused.Code
			remarks = append(remarks, r.refused.Reason)
			c.refuseFilter(r)
			continue
		}
		codes[i] = wire.Code(r.options.QoS)
		warnings := c.View().Undeclared(r.Purpose)
		if len(warnings) > 0 {
			remarks = append(remarks, warnings...)
			c.engine.Log.Warn("subscription accepted with a warning",
				"client", c.id, "filter", r.written, "warning", warnings[0])
		}
	}
	c.EndSubscribe(packetID, codes, strings.Join(remarks, "; "), ticket)
}

// checkFilter parses a filter, and checks it against the roles and the mode. purposes come from the user properties.
func (c *client) checkFilter(r *filterRequest, purposes []string) *wire.Error {
	e, v := c.engine, c.View()
	var err error
	r.Subscription, err = e.Parser.Subscribe(r.written, purposes)
	if err == nil {
		err = e.Limits.CheckDepth(string(r.Filter))
	}
	if c.bridge {
		r.options = withBridgeOptions(r.options, r.Group != "")
	}
	switch {
	case err != nil:
		return &wire.Error{Code: wire.BadFilter, Reason: err.Error()}
	case r.Group != "" && r.options.NoLocal:
		return wire.Errorf(wire.ProtocolError, "a shared subscription cannot be No Local")
	case r.Channel != command.Topics:
		return nil
	}
	r.purpose = cmp.Or(r.Purpose, v.PresubscribedPurpose(c.principal(), c.id, r.Filter))
	err = v.CheckDeclared(r.Purpose)
	if err != nil {
		return &wire.Error{Code: wire.NotAuthorized, Reason: err.Error()}
	}
	rights := c.Rights(v.Snapshot)
	if !rights.MaySubscribe(r.Filter) {
		return wire.Errorf(wire.NotAuthorized, "no role grants subscribing to all of %.200q", r.Filter)
	}
	if !rights.MayClaim(r.purpose) {
		return wire.Errorf(wire.NotAuthorized, "no role grants the purpose %q", r.purpose)
	}
	example, admitted := v.Admit(r.Filter, r.purpose, v.Now)
	if !admitted {
		r.denial = example.Verdict
		detail := v.Explain(example.Topic, r.purpose, v.Now).Detail
		return wire.Errorf(wire.NotAuthorized, "%s: %s", example.Reason, detail)
	}
	return nil
}

// refuseFilter records, logs and reports a filter that is refused.
func (c *client) refuseFilter(r *filterRequest) {
	verdict, reason := r.denial, r.refused.Reason
	if verdict.Reason == "" {
		verdict = verdictOf(r.refused)
	}
	c.RecordEvent(gate.Event{
		Kind: policies.DecidedSubscription, Topic: cmp.Or(string(r.Filter), r.written), Purpose: r.purpose,
		Verdict: verdict, Detail: strings.TrimPrefix(reason, string(verdict.Reason)+": "), // Verdict says that already
	})
	c.engine.Stats.RefusedSubscriptions.Add(1)
	c.engine.Log.Warn("subscription refused",
		"client", c.id, "principal", c.principal(), "filter", r.written, "cause", reason)
	c.reply(&wire.Publish{}, result{Command: r.written, Error: reason})
}

// Unsubscribe removes subscriptions. A filter may be written with or without its purpose.
func (c *client) Unsubscribe(id uint16, filters []string) *wire.Error {
	var (
		keys    = make([]gate.SubscriptionKey, len(filters))
		codes   = make([]wire.Code, len(filters))
		remarks []string
	)
	for i, written := range filters {
		parsed, err := c.engine.Parser.Unsubscribe(written)
		if err != nil {
			codes[i] = wire.BadFilter
			remarks = append(remarks, err.Error())
			continue
		}
		keys[i] = gate.SubscriptionKey{Group: parsed.Group, Filter: parsed.Filter}
	}
	c.RemoveSubscriptions(id, keys, codes, strings.Join(remarks, "; "))
	return nil
}
