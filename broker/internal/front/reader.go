package front

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/buffers"
	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

const (
	// runBytes is the most that is read at once, unless one packet is larger.
	runBytes = 64 << 10
	// growth is by how much a full buffer grows towards the size of a large packet. So the memory that a client can
	// make the broker hold follows the bytes that came, and not the size announced.
	growth = 16
	// largePacket is the size from which a packet is read into memory of its own, which its message can keep.
	largePacket = 4 * runBytes
	// mostConnectBytes is all that a client can make the broker hold before it has logged in.
	mostConnectBytes = 256 << 10
)

// reader cuts the stream into packets.
type reader struct {
	buffer     *buffers.Buffer // nil while a connection that takes turns has nothing unread
	from       int             // where the unread part of buffer begins
	wanted     int             // the size of the packet that has begun to arrive; 0 if that is not known
	quietReads int             // reads in a row that used little of buffer
	takesTurns bool            // reads do not wait; see link.TakeTurns
	connected  bool            // the CONNECT has been read
	mayKeep    bool            // the last packet has memory of its own
	busy       bool            // packets were handled since the last Idle
	publish    wire.Publish
}

// pending returns the bytes that have been read from the link and not yet handled.
func (r *reader) pending() []byte {
	if r.buffer == nil {
		return nil
	}
	return r.buffer.Bytes[r.from:]
}

// over reports whether nothing more is to be read.
func (c *Conn) over() bool { return c.ended || c.stopped.Load() }

// next returns the next packet and the size of its fixed header, or nil if none has arrived whole. The packet is
// valid until the buffer is filled or put away.
func (c *Conn) next() (packet []byte, header int) {
	unread := c.pending()
	if len(unread) == 0 || c.over() {
		return nil, 0
	}
	header, total, refused := wire.Frame(unread)
	if refused == nil {
		refused = c.admit(wire.Type(unread[0]>>4), total)
	}
	if refused != nil {
		c.Stop(refused)
		return nil, 0
	}
	if total == 0 || total > len(unread) {
		c.wanted = total
		return nil, 0
	}
	c.from, c.wanted, c.mayKeep = c.from+total, 0, c.buffer.IsOwn()
	if c.mayKeep {
		c.release()
	}
	if !c.busy {
		c.busy = true
		c.waitingSince.Store(0)
	}
	return unread[:total:total], header
}

// UpcomingTopics appends the topics of the PUBLISH packets that follow the one at hand, as far as they have arrived and
// fit the capacity of topics. They are unchecked, and valid only during the Peer's call.
func (c *Conn) UpcomingTopics(topics [][]byte) [][]byte {
	for unread := c.pending(); len(topics) < cap(topics) && len(unread) > 0; {
		header, total, refused := wire.Frame(unread)
		if refused != nil || total < header+2 || total > len(unread) || wire.Type(unread[0]>>4) != wire.TypePublish {
			break
		}
		body := unread[header:total]
		topics = append(topics, body[2:min(2+int(binary.BigEndian.Uint16(body)), len(body))])
		unread = unread[total:]
	}
	return topics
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

// fill reads more. It reports false if nothing has arrived, which only a connection that takes turns does not wait for.
func (c *Conn) fill() bool {
	c.makeRoom()
	data := c.buffer.Bytes
	before, end := len(data), min(cap(data), max(runBytes, c.wanted))
	var err error
	// TLS returns one record at a time.
	for more := true; more; more = c.takesTurns && err == nil && len(data) < end {
		var n int
		n, err = c.link.Read(data[len(data):end])
		data = data[:len(data)+n]
	}
	c.buffer.Bytes = data
	c.quietReads++
	if len(data) > cap(data)/4 {
		c.quietReads = 0
	}
	switch {
	case len(data) > before:
		if c.peer != nil && c.waitingSince.Load() != 0 {
			c.beginWaiting()
		}
		if len(data) == end {
			c.link.Detach() // more is likely to follow
		}
	case errors.Is(err, link.ErrEmpty):
		return false
	case err != nil:
		c.ended = true
		c.server.config.Log.Debug("connection ended", "remote", c.Remote().String(), "cause", err)
	}
	return true
}

func (c *Conn) beginWaiting() { c.waitingSince.Store(int64(time.Since(start))) }

// makeRoom moves the unread bytes to the front of a buffer that has space behind them. A connection that keeps its
// buffer while it waits gets one that follows its traffic.
func (r *reader) makeRoom() {
	const patience = 64
	unread, size, filled := len(r.pending()), buffers.Smallest, false
	if r.buffer != nil {
		size, filled = cap(r.buffer.Bytes), len(r.buffer.Bytes) == cap(r.buffer.Bytes)
	}
	switch {
	case r.buffer.IsOwn():
		return
	case r.wanted > size && unread == size:
		size = min(growth*size, r.wanted)
	case r.wanted > runBytes:
		size = max(size, min(growth*unread, r.wanted))
	case r.takesTurns || size > runBytes:
		size = runBytes
	case filled:
		size = min(2*size, runBytes)
	case r.quietReads >= patience && unread < size/2:
		size, r.quietReads = size/2, 0
	}
	if r.wanted >= largePacket && 2*size > r.wanted {
		r.moveInto(buffers.GetOwn(r.wanted))
	} else {
		r.moveTo(size)
	}
}

// putAway gives back the room that the unread bytes do not need.
func (r *reader) putAway() {
	unread := len(r.pending())
	if unread == 0 {
		r.release()
	} else if 2*growth*unread < cap(r.buffer.Bytes) {
		r.moveTo(unread)
	}
}

// moveTo moves the unread bytes to the front of a buffer of about the given size.
func (r *reader) moveTo(size int) {
	unread := r.pending()
	size = max(size, buffers.Smallest)
	if r.buffer != nil && size <= cap(r.buffer.Bytes) && cap(r.buffer.Bytes) < 2*size {
		if r.from > 0 {
			r.buffer.Bytes, r.from = append(r.buffer.Bytes[:0], unread...), 0
		}
		return
	}
	r.moveInto(buffers.Get(size))
}

func (r *reader) moveInto(empty *buffers.Buffer) {
	moved := empty.Append(r.pending())
	r.release()
	r.buffer = moved
}

func (r *reader) release() {
	r.buffer.Free()
	r.buffer, r.from, r.publish = nil, 0, wire.Publish{}
}
