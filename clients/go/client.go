package purposeclient

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"sync"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"
)

// Config says how to connect.
type Config struct {
	// MQTT is used as autopaho would use it. Messages arrive at its
	// OnPublishReceived; a handler there must not wait for a method of Client.
	MQTT autopaho.ClientConfig
	// OnError is told when a subscription cannot be restored after a
	// reconnection. If it is nil, that is logged with slog.
	OnError func(error)
}

// Refusal is the error of a request that the broker refused. Nothing has changed.
type Refusal struct {
	Request string // as it was sent
	Code    byte   // the MQTT 5 reason code
	Reason  string // the broker's words
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("%s: %s (reason code %#x)", r.Request, r.Reason, r.Code)
}

// Client is a connection that reconnects and restores its subscriptions. It is
// safe for concurrent use.
type Client struct {
	conn    *autopaho.ConnectionManager
	onError func(error)

	// subscribing is held across each change of subscriptions, so that a
	// restoration cannot undo a newer one. It guards subscriptions.
	subscribing   chan struct{}
	subscriptions map[string]*subscription // by filter

	mu       sync.Mutex // guards all below
	session  int        // rises when the broker starts the session afresh
	replying int        // the session that is subscribed to results
	waiting  []*command // oldest first
}

// Connect returns once the broker has let the client in, or has refused it, or
// ctx has ended. The connection then lasts until Disconnect.
func Connect(ctx context.Context, config Config) (*Client, error) {
	c := &Client{
		onError: config.OnError, subscribing: make(chan struct{}, 1), subscriptions: map[string]*subscription{},
		session: 1,
	}
	if c.onError == nil {
		c.onError = func(err error) { slog.Error("purposeclient: a subscription is not restored", "error", err) }
	}
	attempts, up := make(chan error, 1), make(chan struct{}, 1)
	conn, err := autopaho.NewConnection(context.WithoutCancel(ctx), c.adapt(config.MQTT, attempts, up))
	if err != nil {
		return nil, err
	}
	c.conn = conn
	if err := awaitFirst(ctx, attempts, up); err != nil {
		return nil, errors.Join(err, conn.Disconnect(context.WithoutCancel(ctx)))
	}
	return c, nil
}

func awaitFirst(ctx context.Context, attempts <-chan error, up <-chan struct{}) (last error) {
	for {
		select {
		case <-up:
			return nil
		case <-ctx.Done():
			return errors.Join(ctx.Err(), last)
		case last = <-attempts:
			if denied, ok := errors.AsType[*autopaho.ConnackError](last); ok {
				return refusal("connect", denied.ReasonCode, denied.Reason)
			}
		}
	}
}

// adapt returns user with the client's own hooks around the user's.
func (c *Client) adapt(user autopaho.ClientConfig, attempts chan<- error, up chan<- struct{}) autopaho.ClientConfig {
	config := user
	config.OnPublishReceived = []func(paho.PublishReceived) (bool, error){c.takeResult}
	for _, handler := range user.OnPublishReceived {
		config.OnPublishReceived = append(config.OnPublishReceived, func(p paho.PublishReceived) (bool, error) {
			if p.Packet.Topic == replyTopic {
				return true, nil
			}
			return handler(p)
		})
	}
	config.OnConnectError = func(err error) {
		offer(attempts, err)
		if user.OnConnectError != nil {
			user.OnConnectError(err)
		}
	}
	config.OnConnectionUp = func(conn *autopaho.ConnectionManager, ack *paho.Connack) {
		if !ack.SessionPresent {
			c.mu.Lock()
			c.session++
			c.mu.Unlock()
		}
		go c.restore(conn)
		offer(up, struct{}{})
		if user.OnConnectionUp != nil {
			user.OnConnectionUp(conn, ack)
		}
	}
	config.ConnectPacketBuilder = func(p *paho.Connect, server *url.URL) (_ *paho.Connect, err error) {
		if user.ConnectPacketBuilder != nil {
			p, err = user.ConnectPacketBuilder(p, server)
		}
		// Paho turns reason strings off as soon as any property is set, also by the user's builder.
		if p != nil && p.Properties != nil {
			p.Properties.RequestProblemInfo = true
		}
		return p, err
	}
	return config
}

func offer[T any](to chan<- T, value T) {
	select {
	case to <- value:
	default:
	}
}

func refusal(request string, code byte, reason string) *Refusal {
	if reason == "" {
		reason = "refused"
	}
	return &Refusal{request, code, reason}
}

// Connection returns Paho's connection, for all that needs no purpose.
func (c *Client) Connection() *autopaho.ConnectionManager { return c.conn }

// Disconnect ends the connection for good.
func (c *Client) Disconnect(ctx context.Context) error { return c.conn.Disconnect(ctx) }

// Publish sends a message, waiting for a connection if there is none. Only
// above QoS 0 does it learn of a refusal.
func (c *Client) Publish(ctx context.Context, message *paho.Publish) error {
	if err := c.conn.AwaitConnection(ctx); err != nil {
		return err
	}
	ack, err := c.conn.Publish(ctx, message)
	if err == nil || ack == nil || ack.ReasonCode < 0x80 {
		return err
	}
	var reason string
	if ack.Properties != nil {
		reason = ack.Properties.ReasonString
	}
	return refusal(message.Topic, ack.ReasonCode, reason)
}

// PublishFor is Publish with this one message narrowed to terms. It never
// widens what the reservations allow.
func (c *Client) PublishFor(ctx context.Context, message *paho.Publish, terms Terms) (err error) {
	if strings.ContainsAny(message.Topic, "#+") {
		return fmt.Errorf("purposeclient: cannot publish to the wildcard in %q", message.Topic)
	}
	narrowed := *message
	narrowed.Topic, err = spell("!AIP", message.Topic, terms.Allow, terms.Prohibit)
	if err != nil {
		return err
	}
	return c.Publish(ctx, &narrowed)
}

// Purpose returns the purpose that a message was delivered for, or "".
func Purpose(message *paho.Publish) string {
	if message.Properties == nil {
		return ""
	}
	return message.Properties.User.Get("telos-purpose")
}
