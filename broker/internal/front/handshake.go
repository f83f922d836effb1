package front

import (
	"bytes"
	"io"
	"net"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// handshake is a connection as mochi sees it: a CONNECT to read, and room for the answer. Mochi's client ends with
// it, since its two goroutines would take most of an idle connection's memory.
type handshake struct {
	conn    *Conn
	unread  []byte // of the CONNECT
	alias   string // the client id that mochi knows it by
	bridge  bool
	connack wire.Connack
}

// greet waits for the CONNECT and has mochi answer it.
func (c *Conn) greet(alias string) {
	packet, header := c.next()
	for ; packet == nil; packet, header = c.next() {
		if c.over() {
			return
		}
		c.fill()
	}
	body := packet[header:]
	h := &handshake{conn: c, unread: packet, alias: alias, bridge: wire.TakeBridgeBit(body)}
	c.dialect, c.connected = wire.ConnectDialect(body), true
	refused := c.checkLength(packet[:header])
	if refused == nil {
		refused = wire.Vet(c.dialect.Version, packet[0], body)
	}
	if refused != nil {
		c.Stop(refused)
		return
	}
	defer c.server.mochi.Clients.Delete(alias) // mochi forgets to after a panic or a failed CONNACK
	err := c.server.mochi.EstablishConnection("", h)
	if c.accepted {
		c.peer.Start()
	} else {
		c.Stop(malformed(err))
	}
}

func (h *handshake) Read(p []byte) (int, error) {
	if len(h.unread) == 0 {
		return 0, io.EOF
	}
	n := copy(p, h.unread)
	h.unread = h.unread[n:]
	return n, nil
}

func (h *handshake) Write(p []byte) (int, error) {
	h.conn.send(p)
	return len(p), nil
}

// Addresses, deadlines and closing are not mochi's concern.

var noAddress = &net.UnixAddr{}

func (*handshake) RemoteAddr() net.Addr             { return noAddress }
func (*handshake) LocalAddr() net.Addr              { return noAddress }
func (*handshake) Close() error                     { return nil }
func (*handshake) SetDeadline(time.Time) error      { return nil }
func (*handshake) SetReadDeadline(time.Time) error  { return nil }
func (*handshake) SetWriteDeadline(time.Time) error { return nil }

// connect decides on pk, and leaves in it what mochi may know: a clean session
// under an alias, without will or password.
func (h *handshake) connect(pk *packets.Packet) *wire.Error {
	c := h.conn
	request, err := connectOf(pk)
	if err != nil {
		return err
	}
	c.dialect, c.clientID = wire.DialectOf(request), request.ClientID
	request.Bridge = h.bridge
	c.peer, h.connack, err = c.server.config.Accept(c, request)
	if err != nil {
		return err
	}
	c.watch(time.Duration(pk.Connect.Keepalive) * time.Second * 3 / 2)
	pk.Properties = packets.Properties{}
	pk.Connect = packets.ConnectParams{
		ProtocolName: bytes.Clone(pk.Connect.ProtocolName), ClientIdentifier: h.alias, Clean: true,
	}
	return nil
}

// hook takes the steps of mochi's server to the handshake.
type hook struct{ mqtt.HookBase }

func handshakeOf(cl *mqtt.Client) *handshake { return cl.Net.Conn.(*handshake) }

func (*hook) ID() string { return "telos" }

func (*hook) Provides(event byte) bool {
	return event == mqtt.OnPacketRead || event == mqtt.OnConnectAuthenticate ||
		event == mqtt.OnPacketEncode || event == mqtt.OnSessionEstablished
}

// OnPacketRead is the one hook that runs before mochi acts on the CONNECT.
func (*hook) OnPacketRead(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	h := handshakeOf(cl)
	if err := h.connect(&pk); err != nil {
		h.conn.Stop(err)
		return pk, packets.ErrRejectPacket // any other error would be swallowed
	}
	return pk, nil
}

// OnConnectAuthenticate is reached only by a client that OnPacketRead has accepted.
func (*hook) OnConnectAuthenticate(cl *mqtt.Client, _ packets.Packet) bool {
	return handshakeOf(cl).conn.peer != nil
}

func (*hook) OnPacketEncode(cl *mqtt.Client, pk packets.Packet) packets.Packet {
	if h := handshakeOf(cl); pk.FixedHeader.Type == packets.Connack {
		pk.SessionPresent = h.connack.SessionPresent && h.conn.dialect.Version != wire.V31
		pk.Properties = packets.Properties{
			AssignedClientID:  h.connack.AssignedID,
			ReceiveMaximum:    h.connack.ReceiveMax,
			TopicAliasMaximum: h.connack.TopicAliasMax,
			MaximumPacketSize: h.connack.MaxPacketSize,
		}
	}
	return pk
}

func (*hook) OnSessionEstablished(cl *mqtt.Client, _ packets.Packet) {
	handshakeOf(cl).conn.accepted = true
	cl.Stop(nil)
}
