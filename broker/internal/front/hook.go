package front

import (
	"bytes"
	"strings"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// hook takes what mochi has decoded to the Peer.
type hook struct{ mqtt.HookBase }

func connOf(cl *mqtt.Client) *Conn { return cl.Net.Conn.(mochiConn).Conn }

func (*hook) ID() string { return "telos" }

func (*hook) Provides(event byte) bool {
	return event == mqtt.OnPacketRead || event == mqtt.OnConnectAuthenticate ||
		event == mqtt.OnPacketEncode || event == mqtt.OnSessionEstablished
}

// OnPacketRead is the one hook that runs before mochi acts on a packet.
func (*hook) OnPacketRead(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	c := connOf(cl)
	var err *wire.Error
	switch pk.FixedHeader.Type {
	case packets.Pingreq:
		return pk, nil
	case packets.Connect:
		err = c.connect(&pk)
	case packets.Subscribe:
		err = c.dialect.FitSuback(len(pk.Filters))
		if err == nil {
			err = c.peer.Subscribe(subscribeOf(&pk))
		}
	case packets.Unsubscribe:
		err = c.dialect.FitSuback(len(pk.Filters))
		if err == nil {
			err = c.peer.Unsubscribe(pk.PacketID, subscribeOf(&pk).Filters)
		}
	case packets.Disconnect:
		err = c.disconnect(&pk)
	}
	if err != nil {
		c.Stop(err)
		return pk, packets.ErrRejectPacket // any other error would be swallowed
	}
	if pk.FixedHeader.Type != packets.Connect {
		// The packet is dealt with. An AUTH is the one that mochi does nothing about.
		pk = packets.Packet{FixedHeader: packets.FixedHeader{Type: packets.Auth}}
	}
	return pk, nil
}

// OnConnectAuthenticate is reached only by a client that OnPacketRead has accepted.
func (*hook) OnConnectAuthenticate(cl *mqtt.Client, _ packets.Packet) bool {
	return connOf(cl).peer != nil
}

func (*hook) OnPacketEncode(cl *mqtt.Client, pk packets.Packet) packets.Packet {
	if c := connOf(cl); pk.FixedHeader.Type == packets.Connack {
		pk.SessionPresent = c.connack.SessionPresent && c.dialect.Version != wire.V31
		pk.Properties = packets.Properties{
			AssignedClientID:  c.connack.AssignedID,
			ReceiveMaximum:    c.connack.ReceiveMax,
			TopicAliasMaximum: c.connack.TopicAliasMax,
			MaximumPacketSize: c.connack.MaxPacketSize,
		}
	}
	return pk
}

func (*hook) OnSessionEstablished(cl *mqtt.Client, _ packets.Packet) {
	c := connOf(cl)
	c.accepted = true
	c.peer.Start()
}

// connect decides on pk, and leaves in it what mochi may know: a clean session
// under an alias, without will or password.
func (c *Conn) connect(pk *packets.Packet) *wire.Error {
	request, err := connectOf(pk)
	if err != nil {
		return err
	}
	c.dialect, c.clientID = wire.DialectOf(request), request.ClientID
	request.Bridge = c.bridge
	c.peer, c.connack, err = c.server.config.Accept(c, request)
	if err != nil {
		return err
	}
	keepAlive := time.Duration(pk.Connect.Keepalive) * time.Second
	c.watch(keepAlive*3/2, wire.Errorf(wire.KeepAliveTimeout,
		"nothing arrived for one and a half times the keep-alive of %s", keepAlive))
	pk.Properties = packets.Properties{}
	pk.Connect = packets.ConnectParams{
		ProtocolName: bytes.Clone(pk.Connect.ProtocolName), ClientIdentifier: c.alias, Clean: true,
	}
	return nil
}

func (c *Conn) disconnect(pk *packets.Packet) *wire.Error {
	var d wire.Disconnect
	if len(c.body) > 0 {
		d.Code = wire.Code(c.body[0]) // mochi misses a code that has no properties behind it
	}
	if pk.Properties.SessionExpiryIntervalFlag {
		d.SessionExpiry = new(pk.Properties.SessionExpiryInterval)
	}
	c.ended = true
	return c.peer.Disconnect(d)
}

// subscribeOf copies its strings: mochi's all point into one buffer, and would keep it alive.
func subscribeOf(pk *packets.Packet) *wire.Subscribe {
	s := &wire.Subscribe{ID: pk.PacketID}
	for _, f := range pk.Filters {
		s.Filters = append(s.Filters, strings.Clone(f.Filter))
		s.Options = append(s.Options, wire.Options{
			QoS: f.Qos, NoLocal: f.NoLocal, RetainAsPublished: f.RetainAsPublished,
			RetainHandling: f.RetainHandling, Identifier: uint32(f.Identifier),
		})
	}
	for _, p := range pk.Properties.User {
		if strings.EqualFold(strings.TrimSpace(p.Key), wire.PurposeProperty) {
			s.Purposes = append(s.Purposes, strings.Clone(p.Val))
		}
	}
	return s
}
