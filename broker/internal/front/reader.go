package front

import (
	"io"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

const (
	// The read buffer follows the traffic between these sizes, and past them for one large packet.
	smallestBuffer = 512
	largestBuffer  = 64 << 10
	// mostConnectBytes is all that a client can make the broker hold before it has logged in.
	mostConnectBytes = 256 << 10
)

// reader cuts the stream into packets.
type reader struct {
	buffer     []byte
	from, to   int    // the unread part of buffer
	quietReads int    // reads in a row that used little of buffer
	body       []byte // of the packet that mochi is reading
	forMochi   []byte // what mochi has yet to read of it
	connected  bool   // the CONNECT has been read
	bridge     bool   // it was a bridge's
	busy       bool   // packets were handled since the last Idle
	publish    wire.Publish
}

// Read gives mochi one packet at a time, and only those that are its to
// decode. Messages and their acknowledgements go straight to the Peer: mochi
// would copy each several times, and acknowledge before it is on disk.
func (c mochiConn) Read(p []byte) (int, error) {
	for len(c.forMochi) == 0 {
		packet, header, err := c.next()
		if err != nil {
			return 0, err
		}
		if refused := c.dispatch(packet, header); refused != nil {
			c.Stop(refused)
			return 0, refused
		}
	}
	n := copy(p, c.forMochi)
	c.forMochi = c.forMochi[n:]
	return n, nil
}

func (c *Conn) dispatch(packet []byte, header int) *wire.Error {
	version, body := c.dialect.Version, packet[header:]
	t := wire.Type(packet[0] >> 4)
	if version == wire.V31 && t != wire.TypePublish {
		packet[0] &^= 8 // MQTT 3.1 marks any resent packet as a duplicate
	}
	if !c.connected {
		c.bridge = wire.TakeBridgeBit(body)
		c.dialect = wire.ConnectDialect(body)
	}
	switch {
	case header > 2 && packet[header-1] == 0 && c.dialect.Version == wire.V5:
		return wire.Errorf(wire.Malformed, "the remaining length takes more bytes than it needs")
	case !c.connected:
		c.connected = true
	case t == wire.TypePublish:
		if err := c.publish.Decode(version, packet[0], body); err != nil {
			return err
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
	default:
		c.peer.Idle() // earlier answers go out before this packet's
	}
	c.forMochi, c.body = packet, body
	return wire.Vet(version, packet[0], body)
}

// next returns the next whole packet, valid until it is called again, and the size of its fixed header.
func (c *Conn) next() (packet []byte, header int, err error) {
	for !c.stopped.Load() && !c.ended {
		unread := c.buffer[c.from:c.to]
		header, total, refused := wire.Frame(unread)
		if refused == nil && len(unread) > 0 {
			refused = c.admit(wire.Type(unread[0]>>4), total)
		}
		switch {
		case refused != nil:
			c.Stop(refused)
		case total > 0 && total <= len(unread):
			c.from += total
			if !c.busy {
				c.busy = true
				c.waitingSince.Store(0)
			}
			return unread[:total], header, nil
		default:
			c.fill(total)
		}
	}
	return nil, 0, io.EOF
}

// admit judges a packet by its fixed header, before any room is made for it.
func (c *Conn) admit(t wire.Type, size int) *wire.Error {
	most := c.server.config.MaxPacketSize
	switch {
	case !c.connected && t != wire.TypeConnect:
		return wire.Errorf(wire.ProtocolError, "the first packet is not a CONNECT; is the client speaking TLS or "+
			"HTTP to a plain MQTT port?")
	case size > most:
		return wire.Errorf(wire.PacketTooLarge, "a packet of %d bytes passes the limit of %d (--max-packet-size)", size,
			most)
	case !c.connected && size > mostConnectBytes:
		return wire.Errorf(wire.PacketTooLarge, "a CONNECT of %d bytes passes the limit of %d", size, mostConnectBytes)
	}
	return nil
}

// fill waits for more of a packet of the given size, 0 if that is not known yet.
func (c *Conn) fill(size int) {
	if c.busy && c.peer != nil {
		c.peer.Idle()
	}
	if c.busy || c.buffer == nil || c.peer != nil {
		c.busy = false
		c.waitingSince.Store(int64(time.Since(start)))
	}
	c.makeRoom(size)
	n, err := c.link.Read(c.buffer[c.to:])
	c.to += n
	if c.to > len(c.buffer)/4 {
		c.quietReads = 0
	} else {
		c.quietReads++
	}
	if n == 0 && err != nil {
		c.ended = true
		c.server.config.Log.Debug("connection ended", "remote", c.Remote().String(), "cause", err)
	}
}

// makeRoom moves the unread bytes to the front of a buffer that has space
// behind them. It grows with the bytes that came, not with the size announced.
func (r *reader) makeRoom(packetSize int) {
	const patience = 64
	unread, size := r.buffer[r.from:r.to], len(r.buffer)
	switch {
	case size > largestBuffer && packetSize <= largestBuffer && len(unread) < largestBuffer:
		size = largestBuffer
	case r.to == size:
		size = max(smallestBuffer, size, min(2*size, max(largestBuffer, packetSize)))
	case r.quietReads >= patience && size > smallestBuffer:
		size, r.quietReads = size/2, 0
	}
	if size != len(r.buffer) {
		r.buffer, r.publish, r.body, r.forMochi = make([]byte, size), wire.Publish{}, nil, nil
	} else if r.from == 0 {
		return
	}
	r.from, r.to = 0, copy(r.buffer, unread)
}
