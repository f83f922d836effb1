package e2e

import (
	"maps"
	"slices"
	"strings"
)

// model is the design's broker, as naively as it can be written. It shares no
// code with Telos.
type model struct {
	mode     string
	consent  consent
	presubs  map[[2]string]string // the purpose, by client and filter
	sessions map[string]*modelSession
	retained map[string]modelMessage
}

type consent struct {
	reservations map[string]terms
	withdrawals  map[string][]string
}

type terms struct{ allow, prohibit []string }

type modelSession struct {
	subscriptions map[string]string // the purpose, by filter
	queue         []modelDelivery
}

type modelMessage struct {
	topic, payload string
	then           consent // as things stood when it was published
	narrowed       *terms
}

type modelDelivery struct {
	modelMessage
	// via holds the filters and purposes of the subscriptions that allowed it when it was routed.
	via map[string]string
}

func matches(filter, topic string) bool {
	levels := strings.Split(topic, "/")
	pattern := strings.Split(filter, "/")
	for i, level := range pattern {
		if level == "#" {
			return true
		}
		if i == len(levels) || level != "+" && level != levels[i] {
			return false
		}
	}
	return len(pattern) == len(levels)
}

func underAny(purpose string, list []string) bool {
	return slices.ContainsFunc(list, func(p string) bool { return p == "*" || strings.HasPrefix(purpose+"/", p+"/") })
}

func (t terms) admits(purpose string) bool {
	return purpose != "" && underAny(purpose, t.allow) && !underAny(purpose, t.prohibit)
}

func (c consent) allows(topic, purpose string) bool {
	var sum terms
	reserved := false
	for filter, t := range c.reservations {
		if matches(filter, topic) {
			reserved, sum = true, terms{slices.Concat(sum.allow, t.allow), slices.Concat(sum.prohibit, t.prohibit)}
		}
	}
	for filter, purposes := range c.withdrawals {
		if matches(filter, topic) {
			reserved, sum.prohibit = true, slices.Concat(sum.prohibit, purposes)
		}
	}
	return !reserved || sum.admits(purpose)
}

// universe stands for all topics: z is any level that no filter names, and no
// filter tells depths beyond three apart.
var universe = func() []string {
	topics := []string{"m"}
	for i := 0; strings.Count(topics[i], "/") < 3; i++ {
		topics = append(topics, topics[i]+"/a", topics[i]+"/b", topics[i]+"/z")
	}
	return topics
}()

func (c consent) reach(filter, purpose string) (anyDenied, allDenied bool) {
	allDenied = true
	for _, topic := range universe {
		if matches(filter, topic) {
			denied := !c.allows(topic, purpose)
			anyDenied, allDenied = anyDenied || denied, allDenied && denied
		}
	}
	return anyDenied, allDenied
}

func (m *model) purposeOf(client, filter, claimed string) string {
	if claimed == "" {
		return m.presubs[[2]string{client, filter}]
	}
	return claimed
}

// passes is the gate, for one subscription.
func (m *model) passes(msg modelMessage, filter, purpose string) bool {
	if paused, _ := m.consent.reach(filter, purpose); paused && m.mode == "subscribe" {
		return false
	}
	return matches(filter, msg.topic) && m.consent.allows(msg.topic, purpose) && msg.then.allows(msg.topic, purpose) &&
		(msg.narrowed == nil || msg.narrowed.admits(purpose))
}

// subscribe reports whether the subscription is granted.
func (m *model) subscribe(client, filter, claimed string) bool {
	anyDenied, allDenied := m.consent.reach(filter, m.purposeOf(client, filter, claimed))
	if m.mode == "subscribe" && anyDenied || m.mode == "hybrid" && allDenied {
		return false
	}
	m.sessions[client].subscriptions[filter] = claimed
	for _, msg := range m.retained {
		m.route(msg, client, map[string]string{filter: claimed})
	}
	return true
}

func (m *model) publish(msg modelMessage, retain bool) {
	msg.then = consent{maps.Clone(m.consent.reservations), maps.Clone(m.consent.withdrawals)}
	if retain {
		m.retained[msg.topic] = msg
	}
	for client, session := range m.sessions {
		m.route(msg, client, session.subscriptions)
	}
}

func (m *model) route(msg modelMessage, client string, subscriptions map[string]string) {
	via := map[string]string{}
	for filter, claimed := range subscriptions {
		if purpose := m.purposeOf(client, filter, claimed); m.passes(msg, filter, purpose) {
			via[filter] = purpose
		}
	}
	if session := m.sessions[client]; len(via) > 0 {
		session.queue = append(session.queue, modelDelivery{msg, via})
	}
}

// flush empties a client's queue. It returns the payloads that are owed, and
// those on which the design is silent: their subscription's presubscribed
// purpose has changed while they waited, and one of the two would do.
func (m *model) flush(client string) (owed, optional []string) {
	session := m.sessions[client]
	for _, d := range session.queue {
		sure, perhaps := false, false
		for filter, then := range d.via {
			now := m.purposeOf(client, filter, session.subscriptions[filter])
			passes := m.passes(d.modelMessage, filter, now)
			sure, perhaps = sure || passes && now == then, perhaps || passes
		}
		if sure {
			owed = append(owed, d.payload)
		} else if perhaps {
			optional = append(optional, d.payload)
		}
	}
	session.queue = nil
	return owed, optional
}
