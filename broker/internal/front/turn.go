package front

import (
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// turn handles all that has arrived on an accepted connection, and ends the connection if it is over. One that does
// not take turns has a single turn, which lasts as long as it does.
func (c *Conn) turn() {
	goesOn := false
	c.Guard(func() { goesOn = c.handleArrivals() })
	if !goesOn {
		c.end()
	}
}

// handleArrivals reports true if it has passed the connection on to a later turn, which may have begun already.
func (c *Conn) handleArrivals() (goesOn bool) {
	for {
		handled := false
		for packet, header := c.next(); packet != nil; packet, header = c.next() {
			handled = true
			if refused := c.dispatch(packet, header); refused != nil {
				c.Stop(refused)
			}
		}
		if c.over() {
			return false
		}
		if handled && c.takesTurns {
			// Other publishers that are ready can add to the writes that Idle makes.
			c.putAway()
			yielded := c.link.Yield()
			if yielded {
				return true
			}
		}
		if c.busy {
			c.peer.Idle()
			c.busy = false
			c.beginWaiting()
		}
		arrived := c.fill()
		if !arrived {
			c.putAway()
			c.link.Await()
			return true
		}
	}
}

// dispatch takes messages and their acknowledgements straight to the Peer. Mochi would copy each several times.
func (c *Conn) dispatch(packet []byte, header int) *wire.Error {
	version, body := c.dialect.Version, packet[header:]
	t := wire.Type(packet[0] >> 4)
	if version == wire.V31 && t != wire.TypePublish {
		packet[0] &^= 8 // MQTT 3.1 marks any resent packet as a duplicate
	}
	if err := c.checkLength(packet[:header]); err != nil {
		return err
	}
	switch {
	case t == wire.TypePublish:
		if err := c.publish.Decode(version, packet[0], body); err != nil {
			return err
		}
		if c.mayKeep {
			c.publish.Keep(packet)
		}
		return c.peer.Publish(&c.publish)
	case t >= wire.TypePuback && t <= wire.TypePubcomp:
		ack, err := wire.DecodeAck(version, packet[0], body)
		if err != nil {
			return err
		}
		return c.peer.Ack(ack)
	case t == wire.TypeConnect:
		return wire.Errorf(wire.ProtocolError, "a second CONNECT")
	}
	c.peer.Idle() // earlier answers go out before this packet's
	if err := wire.Vet(version, packet[0], body); err != nil {
		return err
	}
	if t == wire.TypePingreq {
		c.send(pingresp)
		return nil
	}
	c.WillWait()
	return c.request(packet[0], body)
}

var pingresp = []byte{packets.Pingresp << 4, 0}

func (c *Conn) checkLength(header []byte) *wire.Error {
	if len(header) > 2 && header[len(header)-1] == 0 && c.dialect.Version == wire.V5 {
		return wire.Errorf(wire.Malformed, "the remaining length takes more bytes than it needs")
	}
	return nil
}
