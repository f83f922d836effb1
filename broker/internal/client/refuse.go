package client

import (
	"cmp"
	"errors"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// refuse tells the client that its PUBLISH has failed, in the best way that its protocol has.
//
// A client that cannot be told is disconnected, so that it never mistakes silence or an acknowledgement for success.
// There are two exceptions. An ordinary message at QoS 0 is just dropped, since it comes with no promise. So is a
// bridge's state, because the bridge would send it again on each connection and never get to its messages.
func (c *client) refuse(p *wire.Publish, topic string, kind policies.DecisionKind, err error) *wire.Error {
	refused := c.acceptor.refusalOf(err)
	isCommand := kind == policies.DecidedCommand
	c.recordRefusal(kind, topic, refused)
	told := c.reply(p, result{Command: topic, Error: refused.Reason})
	lenient := isCommand && c.engine.Parser.Compat
	switch {
	case p.QoS > 0 && c.version == wire.V5 && !lenient:
		c.AnswerFailure(p, refused)
	case told || lenient || c.isBridgeState(topic):
		c.AnswerSuccess(p)
	case isCommand || p.QoS > 0:
		return refused
	}
	return nil
}

func (c *client) recordRefusal(kind policies.DecisionKind, topic string, refused *wire.Error) {
	const alwaysLogged = 16
	e := c.engine
	c.RecordEvent(gate.Event{Kind: kind, Topic: topic, Verdict: verdictOf(refused), Detail: refused.Reason})
	if kind == policies.DecidedCommand {
		e.Stats.FailedCommands.Add(1)
		e.Log.Warn("command failed",
			"client", c.id, "principal", c.principal(), "command", topic, "cause", refused.Reason)
		return
	}
	e.Stats.RefusedPublishes.Add(1)
	// A device can repeat a refused message thousands of times a second. Only the decision log gets them all.
	c.refusals++
	if c.refusals <= alwaysLogged || stats.WorthLogging(c.refusals) {
		e.Log.Warn("message refused", "client", c.id, "principal", c.principal(), "topic", topic,
			"cause", refused.Reason, "refused_so_far", c.refusals)
	}
}

var refusalCodes = map[policies.RefusalKind]wire.Code{
	policies.Invalid:         wire.BadTopic,
	policies.NotFound:        wire.BadTopic,
	policies.Unauthenticated: wire.BadCredentials,
	policies.Forbidden:       wire.NotAuthorized,
	policies.OverLimit:       wire.QuotaExceeded,
}

// refusalOf turns an error into what a client may be told. The caller may change the result.
func (a *Acceptor) refusalOf(err error) *wire.Error {
	refused, ok := errors.AsType[*wire.Error](err)
	if ok {
		return &wire.Error{Code: refused.Code, Reason: refused.Reason}
	}
	refusal, ok := errors.AsType[*policies.Refusal](err)
	if !ok {
		a.Engine.Log.Error("the control plane failed", "error", err)
		return wire.Errorf(wire.Unspecified, "the control plane failed; the broker's log has the cause")
	}
	return &wire.Error{Code: cmp.Or(refusalCodes[refusal.Kind], wire.Unspecified), Reason: refusal.Message}
}

// verdictOf gives a refusal its reason in the decision log.
func verdictOf(refused *wire.Error) policies.Verdict {
	switch refused.Code {
	case wire.NotAuthorized:
		return policies.Verdict{Reason: policies.ReasonNotAuthorized}
	case wire.QuotaExceeded:
		return policies.Verdict{Reason: policies.Reason(policies.OverLimit)}
	case wire.Unspecified:
		return policies.Verdict{Reason: policies.Reason(policies.Unavailable)}
	default:
		return policies.Verdict{Reason: policies.Reason(policies.Invalid)}
	}
}
