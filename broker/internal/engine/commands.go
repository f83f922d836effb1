package engine

import (
	"context"
	"encoding/json"

	"golang.org/x/time/rate"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// result is what a client is told of a command, as JSON.
type result struct {
	OK      bool   `json:"ok"`
	Command string `json:"command"`
	Error   string `json:"error,omitempty"`
	*policies.Receipt
	Filter policies.Filter `json:"filter,omitempty"`
	*policies.Terms
}

// command carries out a command before the client's next packet is read.
func (c *client) command(p *wire.Publish, topic string, parsed command.Command, err error) *wire.Error {
	done := result{OK: true, Command: topic}
	if limited := c.limitCommands(); limited != nil {
		err = limited
	}
	if err == nil && (p.Allow != nil || p.Prohibit != nil) {
		err = policies.Refuse(policies.Invalid, "a command takes its purposes from its topic; allow-purposes and prohibit-purposes are for messages")
	}
	if err == nil {
		c.Idle() // others need not wait for the database
		err = c.execute(p, parsed, &done)
	}
	if err != nil {
		return c.refuse(p, topic, policies.DecidedCommand, err)
	}
	c.engine.Stats.Commands.Add(1)
	if len(done.Warnings) > 0 {
		c.engine.Log.Warn("command accepted with warnings", "client", c.id, "command", topic, "warnings", done.Warnings)
	}
	c.reply(p, done)
	c.confirm(p, c.remember(p, 0))
	return nil
}

func (c *client) limitCommands() error {
	most := c.engine.Limits.CommandRate
	if c.commands == nil {
		c.commands = rate.NewLimiter(rate.Limit(most), most)
	}
	if !c.commands.Allow() {
		return policies.Refuse(policies.OverLimit, "more than %d commands a second on one connection (--max-command-rate)", most)
	}
	return nil
}

func (c *client) execute(p *wire.Publish, parsed command.Command, done *result) error {
	e := c.engine
	ctx, cancel := context.WithTimeout(e.running, controlTimeout)
	defer cancel()
	done.Receipt = &policies.Receipt{Revision: e.gate.snapshot.Load().Revision(), Warnings: []string{}}
	switch parsed.Kind {
	case command.Change:
		if parsed.Change.Kind == policies.SetSetting {
			// The value is logged and stored, so only what is plainly a setting's gets that far.
			if _, err := policies.DefaultSettings().With(parsed.Change.Key, string(p.Payload)); err != nil {
				return settingError(parsed.Change.Key, err)
			}
			parsed.Change.Value = string(p.Payload)
		}
		receipt, err := e.Control.Submit(ctx, c.sender(), parsed.Change)
		done.Revision, done.Warnings = receipt.Revision, append(done.Warnings, receipt.Warnings...)
		return err
	case command.Erased:
		if e.Erasures == nil {
			return policies.Refuse(policies.NotFound, "this broker keeps no record of erasures")
		}
		return e.Erasures.ConfirmErasure(ctx, c.sender(), parsed.Erasure)
	default:
		return c.query(parsed, done)
	}
}

// settingError keeps a payload out of the error that the mode's parser would quote it in.
func settingError(key string, err error) error {
	if key == "mode" {
		return policies.Refuse(policies.Invalid, "setting mode takes subscribe, publish or hybrid")
	}
	return err
}

func (c *client) query(parsed command.Command, done *result) error {
	v := c.view()
	if err := c.engine.Limits.CheckDepth(string(parsed.Filter)); err != nil {
		return err
	}
	if rights := c.rightsIn(v.Snapshot); !rights.MaySubscribe(parsed.Filter) && !rights.MayReserve(parsed.Filter) {
		return policies.Refuse(policies.Forbidden, "no role grants subscribing to or reserving all of %.200q", parsed.Filter)
	}
	ask := v.Combined
	if parsed.Kind == command.Affected {
		ask = v.Affected
	}
	done.Revision, done.Filter, done.Terms = v.Revision(), parsed.Filter, new(ask(parsed.Filter, v.now))
	return nil
}

// reply sends a result to the asker, and reports whether it is on its way.
func (c *client) reply(p *wire.Publish, r result) (told bool) {
	e, s := c.engine, c.session
	answer := wire.Publish{}
	answer.Payload, _ = json.Marshal(r) // strings and numbers always encode
	if len(p.Correlation) > 0 {
		answer.Forward = wire.AppendCorrelation(nil, p.Correlation)
	}
	// On a message, a response topic is meant for its subscribers.
	responds := p.ResponseTopic != "" && e.Parser.IsCommand(r.Command) && !e.Parser.IsNarrowed(r.Command)
	isQuery := r.Terms != nil
	s.locked(func() {
		listens := s.subs[subscriptionKey{filter: policies.Filter(e.Parser.Reply)}] != nil
		if listens || isQuery && !responds {
			told = s.tell(e.Parser.Reply, answer, &c.due)
		}
		if responds && (!listens || p.ResponseTopic != e.Parser.Reply) {
			told = s.tell(p.ResponseTopic, answer, &c.due) || told
		}
	})
	// Others may listen on the response topic, as they may for any message of this client's.
	if responds && !isQuery && !e.Parser.IsCommand(p.ResponseTopic) && c.mayPublish(p.ResponseTopic) == nil {
		answer.QoS = p.QoS
		e.publish(newMessage(p.ResponseTopic, &answer, c.origin, nil), s, &c.due)
	}
	return told
}

// tell queues the broker's own word to this client, and reports whether it could.
// It is nobody's personal data, so no reservation bears on it. s.mu must be held.
func (s *session) tell(topic string, p wire.Publish, due *wakeups) bool {
	if s.client == nil {
		return false
	}
	if sub := s.subs[subscriptionKey{filter: policies.Filter(topic)}]; sub != nil && sub.Identifier != 0 {
		p.Forward = wire.AppendSubscriptionID(append([]byte{}, p.Forward...), sub.Identifier)
	}
	m := newMessage(topic, &p, "", nil)
	if !s.hasRoom(m.size()) {
		s.dropped(droppedQueueFull, topic)
		return false
	}
	s.enqueue(&entry{message: m})
	due.add(s.schedule())
	return true
}
