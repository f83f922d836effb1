package mqtttest

import (
	"bufio"
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

// Patience is how long a test waits for something that should happen. Only a
// failing test waits that long.
const Patience = 30 * time.Second

// Options describe a connection and its CONNECT packet. The zero value is a
// clean MQTT 5 session.
type Options struct {
	Version            Version
	ID                 string
	Persistent         bool // resume the session and keep it; in MQTT 5 for an hour, unless Props say otherwise
	CleanStart         bool // with Persistent, in MQTT 5: keep the new session but drop the old one
	Username, Password string
	KeepAlive          uint16
	Will               *Packet
	Props              Props
	TLS                *tls.Config // for the schemes tls and wss

	ManualAck     bool   // a Client leaves PUBLISH and PUBREL unanswered
	MarkerPurpose string // the purpose that a Client claims for its markers, if it needs one
}

func (o Options) version() Version { return cmp.Or(o.Version, V5) }

// Conn sends and reads packets. Unlike Client it returns errors, so any
// goroutine may use it: one to read and one to send.
type Conn struct {
	net.Conn
	in      *bufio.Reader
	options Options
	aliases map[uint32]string
}

// Dial connects to host:port, or to a URL with the scheme tcp, tls, ws or wss, and sends nothing.
func Dial(address string, o Options) (*Conn, error) {
	var conn net.Conn
	var err error
	dialer := &net.Dialer{Timeout: Patience}
	switch scheme, rest, _ := strings.Cut(address, "://"); scheme {
	case "ws", "wss":
		conn, err = dialWebSocket(address, o.TLS)
	case "tls":
		conn, err = tls.DialWithDialer(dialer, "tcp", rest, o.TLS)
	default:
		conn, err = dialer.Dial("tcp", strings.TrimPrefix(address, "tcp://"))
	}
	if err != nil {
		return nil, err
	}
	return &Conn{Conn: conn, in: bufio.NewReader(conn), options: o, aliases: map[uint32]string{}}, nil
}

// Send writes packets in one piece.
func (c *Conn) Send(packets ...Packet) error {
	var b []byte
	for _, p := range packets {
		b = append(b, p.Encode(c.options.version())...)
	}
	return c.SendBytes(b)
}

// SendBytes writes b, whatever it holds.
func (c *Conn) SendBytes(b []byte) error {
	if err := c.SetWriteDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := c.Write(b)
	return err
}

// Receive reads one packet, and fills in a topic that is given by alias.
func (c *Conn) Receive() (Packet, error) {
	if err := c.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		return Packet{}, err
	}
	first, err := c.in.ReadByte()
	if err != nil {
		return Packet{}, err
	}
	length, err := binary.ReadUvarint(c.in)
	if err != nil {
		return Packet{}, err
	}
	size := length + uint64(len(binary.AppendUvarint([]byte{first}, length)))
	if most := cmp.Or(c.options.Props.Int(MaximumPacketSize), 1<<28+4); size > uint64(most) {
		return Packet{}, fmt.Errorf("%w: a %v of %d bytes, over our maximum of %d [MQTT-3.1.2-24]", ErrIllegal,
			Type(first>>4), size, most)
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(c.in, body); err != nil {
		return Packet{}, err
	}
	p, err := decode(c.options.version(), first, body)
	if err == nil && p.Type == Publish {
		err = c.resolveAlias(&p)
	}
	return p, err
}

func (c *Conn) resolveAlias(p *Packet) error {
	switch alias := p.Props.Int(TopicAlias); {
	case alias > c.options.Props.Int(TopicAliasMaximum):
		return fmt.Errorf("%w: a topic alias over our maximum [MQTT-3.3.2-11]: %v", ErrIllegal, p)
	case p.Topic == "":
		p.Topic = c.aliases[alias]
		if p.Topic == "" {
			return fmt.Errorf("%w: neither a topic nor a known alias: %v", ErrIllegal, p)
		}
	case alias != 0:
		c.aliases[alias] = p.Topic
	}
	return nil
}
