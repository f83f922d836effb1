package purposeclient

import (
	"context"
	"errors"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"
)

type subscription struct {
	options paho.SubscribeOptions
	session int // the last one that the broker granted it in
}

// Subscribe subscribes to options.Topic for a purpose, now and after every
// reconnection. It replaces the subscription to that same filter.
func (c *Client) Subscribe(ctx context.Context, options paho.SubscribeOptions, purpose string) (err error) {
	filter := options.Topic
	options.Topic, err = spell("!AP", filter, []string{purpose})
	if err != nil {
		return err
	}
	return c.changeSubscriptions(ctx, c.conn, func(session int) error {
		if err := subscribe(ctx, c.conn, options); err != nil {
			return err
		}
		c.subscriptions[filter] = &subscription{options, session}
		return nil
	})
}

// Unsubscribe ends the subscription to a filter, whatever its purpose.
func (c *Client) Unsubscribe(ctx context.Context, filter string) error {
	return c.changeSubscriptions(ctx, c.conn, func(int) error {
		delete(c.subscriptions, filter)
		_, err := c.conn.Unsubscribe(ctx, &paho.Unsubscribe{Topics: []string{filter}})
		return err
	})
}

// changeSubscriptions runs change alone, once there is a connection.
func (c *Client) changeSubscriptions(
	ctx context.Context, conn *autopaho.ConnectionManager, change func(session int) error,
) error {
	if err := conn.AwaitConnection(ctx); err != nil {
		return err
	}
	select {
	case c.subscribing <- struct{}{}:
		defer func() { <-c.subscribing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c.mu.Lock()
	session := c.session
	c.mu.Unlock()
	return change(session)
}

// restore subscribes again to whatever the broker's session lacks. What is
// refused is tried again at the next connection.
func (c *Client) restore(conn *autopaho.ConnectionManager) {
	var failures []error
	// It fails only if the client has been disconnected for good.
	_ = c.changeSubscriptions(context.Background(), conn, func(session int) error {
		for _, s := range c.subscriptions {
			if s.session == session {
				continue
			}
			if err := subscribe(context.Background(), conn, s.options); err != nil {
				failures = append(failures, err)
				continue
			}
			s.session = session
		}
		return nil
	})
	if err := errors.Join(failures...); err != nil {
		c.onError(err)
	}
}

func subscribe(ctx context.Context, conn *autopaho.ConnectionManager, options paho.SubscribeOptions) error {
	ack, err := conn.Subscribe(ctx, &paho.Subscribe{Subscriptions: []paho.SubscribeOptions{options}})
	if err == nil || ack == nil || len(ack.Reasons) != 1 {
		return err
	}
	var reason string
	if ack.Properties != nil {
		reason = ack.Properties.ReasonString
	}
	return refusal(options.Topic, ack.Reasons[0], reason)
}
