package engine

import (
	"bytes"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// will is a message that is published, under the policy of that moment, when
// its connection breaks. Its JSON form is part of the on-disk format.
type will struct {
	Topic      string           `json:"topic"`
	Payload    []byte           `json:"payload"`
	Properties []byte           `json:"properties,omitempty"`
	QoS        byte             `json:"qos"`
	Retain     bool             `json:"retain,omitempty"`
	Expiry     uint32           `json:"expiry,omitempty"`
	Delay      uint32           `json:"delay,omitempty"`
	Terms      []policies.Terms `json:"terms,omitempty"`
}

func (w *will) delay() time.Duration { return time.Duration(w.Delay) * time.Second }

// willOf checks a will as a PUBLISH would be checked, so that a client learns at once of one that could never go out.
func (c *client) willOf(request *wire.Connect) (*will, *wire.Error) {
	e, p := c.engine, request.Will
	w := &will{
		Topic: string(p.Topic), Payload: bytes.Clone(p.Payload), Properties: p.Forward,
		QoS: p.QoS, Retain: p.Retain, Expiry: p.Expiry, Delay: request.WillDelay,
	}
	err := policies.CheckTopic(w.Topic)
	if e.Parser.IsNarrowed(w.Topic) {
		var narrowed command.Command
		narrowed, err = e.Parser.Publish(w.Topic)
		w.Topic, w.Terms = narrowed.Topic, []policies.Terms{narrowed.Terms}
	} else if e.Parser.IsCommand(w.Topic) {
		err = policies.Refuse(policies.Invalid, "a command cannot be a will")
	}
	if err == nil {
		w.Terms, err = e.narrowingOf(p, w.Terms, e.view())
	}
	// A bridge leaves its state as its will unasked, so lacking the right to it must not keep it out.
	if err == nil && !c.isBridgeState(w.Topic) {
		err = c.mayPublish(w.Topic)
	}
	if err != nil {
		refused := e.refusalOf(err)
		refused.Reason = "the will is refused: " + refused.Reason
		return nil, refused
	}
	return w, nil
}

func (e *Engine) publishWill(s *session, owner policies.Identity, w *will, due *wakeups) {
	v := e.view()
	if err := e.mayPublish(v.Rights(owner, s.id), w.Topic, true); err != nil {
		refused := e.refusalOf(err)
		s.locked(func() {
			s.noteEvent(policies.DecidedPublish, w.Topic, "", verdictOf(refused), "a will: "+refused.Reason)
		})
		e.Stats.RefusedPublishes.Add(1)
		e.Log.Warn("will refused", "client", s.id, "principal", owner.Principal, "topic", w.Topic, "cause", refused.Reason)
		return
	}
	p := wire.Publish{Payload: w.Payload, QoS: w.QoS, Retain: w.Retain, Properties: wire.Properties{Forward: w.Properties}}
	m := newMessage(w.Topic, &p, originOf(s.id, owner), w.Terms)
	if w.Expiry > 0 {
		m.expireAfter(v.now, w.Expiry)
	}
	e.publish(m, nil, due)
}
