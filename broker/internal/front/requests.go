package front

import (
	"errors"
	"strings"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// request has mochi decode a SUBSCRIBE, UNSUBSCRIBE or DISCONNECT that wire.Vet has passed, and takes it to the Peer.
func (c *Conn) request(first byte, body []byte) *wire.Error {
	pk := packets.Packet{ProtocolVersion: byte(c.dialect.Version)}
	if err := decode(&pk, first, body); err != nil {
		return malformed(err)
	}
	if pk.FixedHeader.Type == packets.Disconnect {
		return c.disconnect(&pk, body)
	}
	if err := c.dialect.FitSuback(len(pk.Filters)); err != nil {
		return err
	}
	if pk.FixedHeader.Type == packets.Subscribe {
		return c.peer.Subscribe(subscribeOf(&pk))
	}
	return c.peer.Unsubscribe(pk.PacketID, subscribeOf(&pk).Filters)
}

func decode(pk *packets.Packet, first byte, body []byte) error {
	if err := pk.FixedHeader.Decode(first); err != nil {
		return err
	}
	pk.FixedHeader.Remaining = len(body)
	switch pk.FixedHeader.Type {
	case packets.Subscribe:
		return pk.SubscribeDecode(body)
	case packets.Unsubscribe:
		return pk.UnsubscribeDecode(body)
	default:
		return pk.DisconnectDecode(body)
	}
}

// malformed words an error of mochi's.
func malformed(err error) *wire.Error {
	if code, ok := errors.AsType[packets.Code](err); ok {
		return wire.Errorf(wire.Malformed, "%s", code.Reason)
	}
	return wire.Errorf(wire.Malformed, "a packet is malformed")
}

func (c *Conn) disconnect(pk *packets.Packet, body []byte) *wire.Error {
	var d wire.Disconnect
	if len(body) > 0 {
		d.Code = wire.Code(body[0]) // mochi misses a code that has no properties behind it
	}
	if pk.Properties.SessionExpiryIntervalFlag {
		d.SessionExpiry = new(pk.Properties.SessionExpiryInterval)
	}
	c.ended = true
	return c.peer.Disconnect(d)
}

// subscribeOf copies its strings: mochi's point into the read buffer.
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
