package client

import (
	"strings"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Publish takes one PUBLISH, which is a message or a command.
func (c *client) Publish(p *wire.Publish) *wire.Error {
	topic, refused := c.topicOf(p)
	if refused == nil {
		refused = c.awaitLease()
	}
	if refused != nil {
		return refused
	}
	if c.engine.Draining() {
		// A message at QoS 1 or 2 is not lost: it gets no acknowledgement, so the client will send it again.
		if p.QoS == 0 {
			c.CountDropAtShutdown(topic)
		}
		return nil
	}
	duplicate := p.QoS == 2 && c.AnswerDuplicate(p.ID)
	if duplicate {
		return nil
	}
	if topic == c.LastTopic() {
		return c.publishMessage(p, topic, topic, nil)
	}
	if !c.engine.Parser.IsCommand(topic) {
		err := policies.CheckTopic(topic)
		if err != nil {
			return &wire.Error{Code: wire.BadTopic, Reason: err.Error()}
		}
		return c.publishMessage(p, topic, topic, nil)
	}
	parsed, malformed := c.engine.Parser.Publish(topic)
	if malformed == nil && parsed.Kind == command.Narrowed {
		return c.publishMessage(p, topic, parsed.Topic, []policies.Terms{parsed.Terms})
	}
	return c.runCommand(p, topic, parsed, malformed)
}

// topicOf returns p's topic, which may come from an alias. A repeat of the last topic costs no allocation.
func (c *client) topicOf(p *wire.Publish) (string, *wire.Error) {
	topic := c.LastTopic()
	switch {
	case p.Alias > mostTopicAliases:
		return "", wire.Errorf(wire.BadTopicAlias,
			"topic alias %d passes the Topic Alias Maximum of %d", p.Alias, mostTopicAliases)
	case len(p.Topic) == 0:
		topic = c.topicAliases[p.Alias]
		if topic == "" {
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
		if c.topicAliases == nil {
			c.topicAliases = map[uint16]string{}
		}
		c.topicAliases[p.Alias] = topic
	}
	return topic, nil
}

// publishMessage checks and publishes a message for topic. written is the topic as the client sent it, which differs
// if it names purposes; terms are those purposes.
func (c *client) publishMessage(p *wire.Publish, written, topic string, terms []policies.Terms) *wire.Error {
	v := c.View()
	if len(terms) > 0 || p.Allow != nil || p.Prohibit != nil {
		var err error
		terms, err = c.termsOf(p, terms, v.Snapshot)
		if err != nil {
			return c.refuse(p, written, policies.DecidedCommand, err)
		}
	}
	if topic != c.LastTopic() && !c.isBridgeState(topic) {
		c.prefetch(v.Snapshot)
		err := c.checkTopic(topic)
		if err != nil {
			return c.refuse(p, written, policies.DecidedPublish, err)
		}
	}
	refused := engine.CheckRightToPublish(c.Rights(v.Snapshot), topic)
	if refused == nil {
		refused = c.RouteMessage(p, topic, terms, &v)
	}
	if refused != nil {
		return c.refuse(p, written, policies.DecidedPublish, refused)
	}
	return nil
}

// checkTopic refuses a topic that no client may publish on.
func (c *client) checkTopic(topic string) error {
	err := c.engine.Limits.CheckDepth(topic)
	if err != nil {
		return err
	}
	first, _, _ := strings.Cut(topic, "/")
	if first == "$SYS" || first == "$share" {
		return wire.Errorf(wire.NotAuthorized, "clients cannot publish under %s", first)
	}
	return nil
}

// checkPublish refuses a topic that this client may not publish on.
func (c *client) checkPublish(topic string, snapshot *policies.Snapshot) error {
	err := c.checkTopic(topic)
	if err != nil {
		return err
	}
	refused := engine.CheckRightToPublish(c.Rights(snapshot), topic)
	if refused != nil {
		return refused
	}
	return nil
}

// termsOf adds the purposes in p's user properties to those that were in its topic, and checks all of them.
func (c *client) termsOf(
	p *wire.Publish, terms []policies.Terms, snapshot *policies.Snapshot,
) ([]policies.Terms, error) {
	if p.Allow != nil || p.Prohibit != nil {
		more, err := c.engine.Parser.PropertyTerms(p.Allow, p.Prohibit)
		if err != nil {
			return nil, err
		}
		terms = append(terms, more)
	}
	for _, t := range terms {
		asReservation := policies.Change{Kind: policies.Reserve, Allow: t.Allow, Prohibit: t.Prohibit}
		err := snapshot.Check(asReservation, c.engine.Limits.Limits)
		if err != nil {
			return nil, err
		}
	}
	return terms, nil
}
