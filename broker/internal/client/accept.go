package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostClientIDBytes = 1024
	mostTopicAliases  = 128
	// controlTimeout bounds a wait for the control plane, during which the client's other packets wait too.
	controlTimeout = 30 * time.Second
)

// Control is the control plane, as clients need it.
type Control interface {
	Submit(context.Context, policies.Sender, policies.Change) (policies.Receipt, error)
	Authenticate(context.Context, policies.Credentials) (policies.Identity, error)
}

// Erasures is what the control plane knows about who must erase what.
type Erasures interface {
	PendingErasures(context.Context, policies.Sender) ([][]byte, error)
	ConfirmErasure(ctx context.Context, sender policies.Sender, id string) error
}

// Acceptor lets clients into an Engine.
type Acceptor struct {
	Engine   *engine.Engine
	Control  Control
	Erasures Erasures // may be nil
}

// Accept decides on a CONNECT, and gives the client its session. It is a front.Accept.
func (a *Acceptor) Accept(conn *front.Conn, request *wire.Connect) (front.Peer, wire.Connack, *wire.Error) {
	e := a.Engine
	ack := wire.Connack{
		ReceiveMax: e.Limits.ReceiveMaximum, TopicAliasMax: mostTopicAliases, MaxPacketSize: conn.MaxPacketSize(),
	}
	if request.ClientID == "" {
		request.ClientID = "telos-" + rand.Text()
		ack.AssignedID = request.ClientID
	}
	var c *client
	ack, refused := wire.DialectOf(request).FitConnack(ack)
	if refused == nil {
		c, refused = a.admit(conn, request)
	}
	switch {
	case refused != nil:
	case ack.AssignedID != "":
		ack.SessionPresent, refused = c.AttachHere(request, 0) // no other node can have a session under a new id
	default:
		ack.SessionPresent, refused = c.Attach(request)
	}
	if refused != nil {
		e.Stats.RefusedConnections.Add(1)
		return nil, ack, refused
	}
	e.Stats.AcceptedConnections.Add(1)
	e.Log.Debug("client connected", "client", c.id, "principal", c.principal(), "remote", conn.Remote().String())
	return c, ack, nil
}

// admit finds out who the client is, and checks its will.
func (a *Acceptor) admit(conn *front.Conn, request *wire.Connect) (*client, *wire.Error) {
	identity, refused := a.authenticate(conn, request)
	if refused != nil {
		return nil, refused
	}
	c := &client{
		Connection: a.Engine.NewConnection(conn, request, identity),
		engine:     a.Engine,
		acceptor:   a,
		conn:       conn,
		id:         request.ClientID,
		version:    request.Version,
		bridge:     request.Bridge && request.Version != wire.V5,
	}
	refused = c.CheckMayConnect()
	if refused == nil && request.Will != nil {
		refused = c.takeWill(request)
	}
	return c, refused
}

func (a *Acceptor) authenticate(conn *front.Conn, request *wire.Connect) (policies.Identity, *wire.Error) {
	if len(request.ClientID) > mostClientIDBytes {
		return policies.Identity{}, wire.Errorf(wire.BadClientID,
			"the client id is %d bytes long; the limit is %d", len(request.ClientID), mostClientIDBytes)
	}
	if a.Engine.Gate.Stale() {
		return policies.Identity{}, gate.ErrStale
	}
	ctx, cancel := a.controlContext()
	defer cancel()
	identity, err := a.Control.Authenticate(ctx, policies.Credentials{
		Client: request.ClientID, Username: request.Username, Password: request.Password,
		Certificate: conn.Certificate(), Remote: conn.Remote().Addr(), Local: conn.Local(),
	})
	if err == nil {
		return identity, nil
	}
	// A CONNACK has codes of its own for these two.
	refused := a.refusalOf(err)
	switch refused.Code {
	case wire.QuotaExceeded:
		refused.Code = wire.ConnectionRatePassed
	case wire.Unspecified:
		refused.Code = wire.ServerUnavailable
	}
	return policies.Identity{}, refused
}

func (a *Acceptor) controlContext() (context.Context, context.CancelFunc) {
	return context.WithTimeout(a.Engine.Context(), controlTimeout)
}

// takeWill checks a will as a PUBLISH would be checked, so that the client learns at once if it could never go out.
func (c *client) takeWill(request *wire.Connect) *wire.Error {
	e, p := c.engine, request.Will
	will := &sessionstore.Will{
		Topic: string(p.Topic), Payload: bytes.Clone(p.Payload), Properties: p.Forward,
		QoS: p.QoS, Retain: p.Retain, Expiry: p.Expiry, Delay: request.WillDelay,
	}
	err := policies.CheckTopic(will.Topic)
	if e.Parser.IsNarrowed(will.Topic) {
		var narrowed command.Command
		narrowed, err = e.Parser.Publish(will.Topic)
		will.Topic, will.Terms = narrowed.Topic, []policies.Terms{narrowed.Terms}
	} else if e.Parser.IsCommand(will.Topic) {
		err = policies.Refuse(policies.Invalid, "a command cannot be a will")
	}
	if err == nil {
		will.Terms, err = c.termsOf(p, will.Terms, e.Gate.Snapshot())
	}
	// A bridge makes its state its will without being asked to. It must get in even if it may not publish there.
	if err == nil && !c.isBridgeState(will.Topic) {
		err = c.checkPublish(will.Topic, e.Gate.Snapshot())
	}
	if err != nil {
		refused := c.acceptor.refusalOf(err)
		refused.Reason = "the will is refused: " + refused.Reason
		return refused
	}
	c.SetWill(will)
	return nil
}
