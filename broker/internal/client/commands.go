package client

import (
	"cmp"

	"golang.org/x/time/rate"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// result is what a client is told about a command, as JSON.
type result struct {
	OK      bool   `json:"ok"`
	Command string `json:"command"`
	Error   string `json:"error,omitempty"`
	*policies.Receipt
	Filter policies.Filter `json:"filter,omitempty"`
	*policies.Terms
}

// runCommand carries out a command before the client's next packet is read. err is the error of parsing it, if any.
func (c *client) runCommand(p *wire.Publish, topic string, parsed command.Command, err error) *wire.Error {
	err = cmp.Or(c.limitCommands(), err)
	if err == nil && (p.Allow != nil || p.Prohibit != nil) {
		err = policies.Refuse(policies.Invalid,
			"a command takes its purposes from its topic; allow-purposes and prohibit-purposes are for messages")
	}
	r := result{OK: true, Command: topic}
	if err == nil {
		c.conn.WillWait()
		c.Idle() // messages that are queued for others need not wait for the database
		err = c.execute(p, parsed, &r)
	}
	if err != nil {
		return c.refuse(p, topic, policies.DecidedCommand, err)
	}
	c.engine.Stats.Commands.Add(1)
	if len(r.Warnings) > 0 {
		c.engine.Log.Warn("command accepted with warnings", "client", c.id, "command", topic, "warnings", r.Warnings)
	}
	c.reply(p, r)
	c.AnswerSuccess(p)
	return nil
}

func (c *client) limitCommands() error {
	most := c.engine.Limits.CommandRate
	if c.commandRate == nil {
		c.commandRate = rate.NewLimiter(rate.Limit(most), most)
	}
	allowed := c.commandRate.Allow()
	if !allowed {
		return policies.Refuse(policies.OverLimit,
			"more than %d commands a second on one connection (--max-command-rate)", most)
	}
	return nil
}

func (c *client) execute(p *wire.Publish, parsed command.Command, r *result) error {
	ctx, cancel := c.acceptor.controlContext()
	defer cancel()
	r.Receipt = &policies.Receipt{Revision: c.engine.Gate.Snapshot().Revision(), Warnings: []string{}}
	switch parsed.Kind {
	case command.Change:
		if parsed.Change.Kind == policies.SetSetting {
			// The value will be logged and stored. It is checked first, so that a stray payload never is.
			_, err := policies.DefaultSettings().With(parsed.Change.Key, string(p.Payload))
			if err != nil {
				return settingError(parsed.Change.Key, err)
			}
			parsed.Change.Value = string(p.Payload)
		}
		receipt, err := c.acceptor.Control.Submit(ctx, c.Sender(), parsed.Change)
		r.Revision, r.Warnings = receipt.Revision, append(r.Warnings, receipt.Warnings...)
		return err
	case command.Erased:
		if c.acceptor.Erasures == nil {
			return policies.Refuse(policies.NotFound, "this broker keeps no record of erasures")
		}
		return c.acceptor.Erasures.ConfirmErasure(ctx, c.Sender(), parsed.Erasure)
	default:
		return c.query(parsed, r)
	}
}

// settingError replaces the error for a bad mode, which would quote the payload.
func settingError(key string, err error) error {
	if key == "mode" {
		return policies.Refuse(policies.Invalid, "setting mode takes subscribe, publish or hybrid")
	}
	return err
}

func (c *client) query(parsed command.Command, r *result) error {
	v := c.View()
	err := c.engine.Limits.CheckDepth(string(parsed.Filter))
	if err != nil {
		return err
	}
	rights := c.Rights(v.Snapshot)
	if !rights.MaySubscribe(parsed.Filter) && !rights.MayReserve(parsed.Filter) {
		return policies.Refuse(policies.Forbidden,
			"no role grants subscribing to or reserving all of %.200q", parsed.Filter)
	}
	ask := v.Combined
	if parsed.Kind == command.Affected {
		ask = v.Affected
	}
	r.Revision, r.Filter, r.Terms = v.Revision(), parsed.Filter, new(ask(parsed.Filter, v.Now))
	return nil
}

// reply sends a result to the client that sent p, and reports whether it is on its way.
func (c *client) reply(p *wire.Publish, r result) (told bool) {
	parser := &c.engine.Parser
	answer := wire.Publish{Payload: codec.MustJSON(r)}
	if len(p.Correlation) > 0 {
		answer.Forward = wire.AppendCorrelation(nil, p.Correlation)
	}
	// The response topic of a message is meant for its subscribers, so only that of a command is used.
	useResponseTopic := p.ResponseTopic != "" && parser.IsCommand(r.Command) && !parser.IsNarrowed(r.Command)
	isQuery := r.Terms != nil
	subscribed := c.IsSubscribed(parser.Reply)
	if subscribed || isQuery && !useResponseTopic {
		told = c.SendNotice(parser.Reply, answer)
	}
	if !useResponseTopic {
		return told
	}
	if !subscribed || p.ResponseTopic != parser.Reply {
		told = c.SendNotice(p.ResponseTopic, answer) || told
	}
	// Others may subscribe to the response topic, as they may to any topic that this client publishes on.
	if !isQuery && !parser.IsCommand(p.ResponseTopic) &&
		c.checkPublish(p.ResponseTopic, c.engine.Gate.Snapshot()) == nil {
		answer.QoS = p.QoS
		c.PublishToOthers(p.ResponseTopic, &answer)
	}
	return told
}
