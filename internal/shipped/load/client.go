package load

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

// answerTimeout bounds the wait for the answer to one request.
const answerTimeout = 20 * time.Second

// ErrRefused is the error of a subscription that the broker refuses.
var ErrRefused = errors.New("the broker refused the subscription")

// refusal is the broker's reason for failing a command, which has changed nothing.
type refusal string

const errNotTelos refusal = "the broker gives no result on !REPLY; purposes need Telos, with its default keywords"

func (r refusal) Error() string { return string(r) }

// Client is an MQTT connection that makes one request at a time.
type Client struct {
	conn       net.Conn
	buf        []byte // buf[start:end] is read and not yet handled
	start, end int
	replies    bool // it is subscribed to !REPLY
}

// Dial connects with a clean session.
func Dial(ctx context.Context, t Target, id string) (*Client, error) { return dial(ctx, t, id, false) }

func dial(ctx context.Context, t Target, id string, persistent bool) (*Client, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return nil, fmt.Errorf("no broker answers: %w", err)
	}
	if t.TLS != nil {
		conn = tls.Client(conn, t.TLS)
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	c := &Client{conn: conn, buf: make([]byte, 512)}
	answer, err := c.request(connectPacket(t, id, persistent), connack)
	if err == nil && answer[1] != 0 {
		err = connectRefusal(answer[1])
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("connect to %s: %w", t.Address, err)
	}
	return c, nil
}

func connectRefusal(code byte) error {
	reasons := []string{1: "it does not speak MQTT 3.1.1", "it rejects the client id", "it is unavailable or full",
		"bad username or password", "not authorized"}
	if int(code) < len(reasons) {
		return errors.New("the broker refused: " + reasons[code])
	}
	return fmt.Errorf("the broker refused with code %#x", code)
}

// Close disconnects.
func (c *Client) Close() {
	_ = c.conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = c.conn.Write([]byte{disconnect, 0}) // a courtesy; the broker may be gone
	c.conn.Close()
}

// Subscribe subscribes to filter and waits for the broker's answer.
func (c *Client) Subscribe(filter string, qos byte) error {
	body := append(appendString(binary.BigEndian.AppendUint16(nil, 1), filter), qos)
	answer, err := c.request(appendPacket(nil, subscribe, body), suback)
	switch granted := len(answer) - 1; {
	case err != nil:
	case answer[granted] >= 0x80:
		err = ErrRefused
	case answer[granted] < qos:
		err = fmt.Errorf("the broker grants only QoS %d", answer[granted])
	default:
		return nil
	}
	return fmt.Errorf("subscribe to %s: %w", filter, err)
}

// Echo publishes at QoS 1 on a topic that c has subscribed to at QoS 0, and waits for the message and its
// acknowledgement.
func (c *Client) Echo(topic string, payload []byte) error {
	err := c.send(publishPacket(topic, 1, payload))
	for acked, echoed := false, false; err == nil && (!acked || !echoed); {
		var p packet
		p, err = c.next()
		acked, echoed = acked || p.header == puback, echoed || p.isPublish()
	}
	return err
}

// Command sends one of Telos's topic commands and returns once it is in force.
func (c *Client) Command(topic string) error {
	if !c.replies {
		if err := c.Subscribe("!REPLY", 0); err != nil {
			return err
		}
		c.replies = true
	}
	if err := c.send(publishPacket(topic, 1, nil)); err != nil {
		return err
	}
	outcome := error(errNotTelos)
	for acked, replied := false, false; !acked || !replied; {
		p, err := c.next()
		switch {
		case acked && errors.Is(err, os.ErrDeadlineExceeded):
			return errNotTelos
		case err != nil:
			return fmt.Errorf("%s: %w", topic, err)
		case p.header == puback:
			// The result travels with the ack, so a long wait would be in vain.
			acked, _ = true, c.conn.SetDeadline(time.Now().Add(answerTimeout/4))
		case p.isPublish():
			replied, outcome = true, commandOutcome(p)
		}
	}
	if outcome != nil {
		return fmt.Errorf("%s: %w", topic, outcome)
	}
	return nil
}

func commandOutcome(reply packet) error {
	var result struct {
		OK    bool
		Error string
	}
	_, _, payload, err := reply.message()
	switch {
	case err != nil || json.Unmarshal(payload, &result) != nil:
		return errNotTelos
	case !result.OK:
		return refusal(result.Error)
	}
	return nil
}

// request writes b and returns the body of the next packet that begins with
// header. The body has at least two bytes.
func (c *Client) request(b []byte, header byte) ([]byte, error) {
	if err := c.send(b); err != nil {
		return nil, err
	}
	for {
		switch p, err := c.next(); {
		case err != nil:
			return nil, err
		case p.header == header && len(p.body) >= 2:
			return p.body, nil
		case p.header == header || header == connack:
			return nil, errors.New("the answer is not MQTT")
		}
	}
}

// send writes a request and starts the clock for its answer.
func (c *Client) send(b []byte) error {
	if err := c.conn.SetDeadline(time.Now().Add(answerTimeout)); err != nil {
		return err
	}
	_, err := c.conn.Write(b)
	return err
}

func (c *Client) next() (packet, error) {
	for {
		p, size, err := cutPacket(c.buf[c.start:c.end])
		c.start += size
		if err != nil || size > 0 {
			return p, err
		}
		n, err := c.conn.Read(c.space())
		if err != nil {
			return packet{}, fmt.Errorf("the broker did not answer: %w", err)
		}
		c.end += n
	}
}

// space moves what is unhandled to the front and returns the room behind it.
func (c *Client) space() []byte {
	c.end, c.start = copy(c.buf, c.buf[c.start:c.end]), 0
	if c.end == len(c.buf) {
		c.grow(2 * len(c.buf))
	}
	return c.buf[c.end:]
}

func (c *Client) grow(size int) {
	c.buf = append(c.buf, make([]byte, max(size-len(c.buf), 0))...)
}

// handler takes the packets of a connection, one read's worth at a time.
type handler interface {
	begin()
	handle(packet) error
	finish() error
}

// stream feeds h until the connection ends.
func (c *Client) stream(h handler) error {
	if err := c.conn.SetDeadline(time.Time{}); err != nil {
		return err
	}
	if err := c.dispatch(h, 0); err != nil {
		return err
	}
	if raw, ok := rawReader(c.conn); ok {
		return raw(c.space, func(n int) error { return c.dispatch(h, n) })
	}
	for {
		n, err := c.conn.Read(c.space())
		if err != nil {
			return err
		}
		if err := c.dispatch(h, n); err != nil {
			return err
		}
	}
}

// dispatch hands h the packets that n more bytes have completed.
func (c *Client) dispatch(h handler, n int) error {
	c.end += n
	h.begin()
	for {
		p, size, err := cutPacket(c.buf[c.start:c.end])
		if err != nil {
			return err
		}
		if size == 0 {
			return h.finish()
		}
		c.start += size
		if err := h.handle(p); err != nil {
			return err
		}
	}
}

// readLoop reads into space() and calls got with each count, until either fails.
type readLoop func(space func() []byte, got func(n int) error) error
