package purposeclient

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eclipse/paho.golang/paho"
)

const replyTopic = "!REPLY"

// resultPatience is how long a command's result may trail its acknowledgement.
const resultPatience = 10 * time.Second

// Receipt says that a change is stored and in force.
type Receipt struct {
	Revision uint64
	Warnings []string
}

// Reserve puts terms on a topic filter, in place of those on that same filter.
// Empty terms allow nothing; they do not remove the reservation.
func (c *Client) Reserve(ctx context.Context, filter string, terms Terms) (Receipt, error) {
	return c.command(ctx, "!RESERVE", filter, terms.Allow, terms.Prohibit)
}

// Unreserve removes the reservation on a filter.
func (c *Client) Unreserve(ctx context.Context, filter string) (Receipt, error) {
	return c.command(ctx, "!RESERVE", filter)
}

// Withdraw withdraws consent to purposes on a filter. Reserving again does not undo it.
func (c *Client) Withdraw(ctx context.Context, filter string, purposes ...string) (Receipt, error) {
	if len(purposes) == 0 {
		return Receipt{}, errors.New(`purposeclient: name the purposes to withdraw, or "*" for all`)
	}
	return c.command(ctx, "!PBAC/WITHDRAW", filter, purposes)
}

// Presubscribe gives a purpose to another client's plain subscription to filter.
func (c *Client) Presubscribe(ctx context.Context, clientID, filter, purpose string) (Receipt, error) {
	return c.presubscription(ctx, clientID, filter, purpose)
}

// Unpresubscribe removes a presubscription.
func (c *Client) Unpresubscribe(ctx context.Context, clientID, filter string) (Receipt, error) {
	return c.presubscription(ctx, clientID, filter)
}

func (c *Client) presubscription(ctx context.Context, clientID, filter string, purpose ...string) (Receipt, error) {
	if clientID == "" || strings.ContainsAny(clientID, "/#+") {
		return Receipt{}, fmt.Errorf("purposeclient: the client id %q is empty or holds one of / # +; presubscribe "+
			"it over REST", clientID)
	}
	return c.command(ctx, "!PBAC/PRESUB/"+clientID, filter, purpose)
}

// command is a command that waits for its result.
type command struct {
	topic  string
	result chan result
}

type result struct {
	Receipt
	OK             bool
	Command, Error string
}

func (c *Client) command(ctx context.Context, prefix, filter string, lists ...[]string) (Receipt, error) {
	topic, err := spell(prefix, filter, lists...)
	if err != nil {
		return Receipt{}, err
	}
	if err := c.askForResults(ctx); err != nil {
		return Receipt{}, err
	}
	own := &command{topic, make(chan result, 1)}
	c.mu.Lock()
	c.waiting = append(c.waiting, own)
	c.mu.Unlock()
	defer c.take(func(other *command) bool { return other == own })

	// A refused command has a result too. It is waited for, or else the next
	// command on that topic would take it for its own.
	err = c.Publish(ctx, &paho.Publish{Topic: topic, QoS: 1})
	refused, isRefusal := errors.AsType[*Refusal](err)
	if err != nil && !isRefusal {
		return Receipt{}, err
	}
	select {
	case result := <-own.result:
		if result.OK && !isRefusal {
			return result.Receipt, nil
		}
		if !isRefusal {
			refused = refusal(topic, 0x80, "") // --hivepbac-compat acknowledges what fails
		}
		if result.Error != "" {
			refused.Reason = result.Error
		}
		return Receipt{}, refused
	case <-ctx.Done():
		return Receipt{}, errors.Join(err, ctx.Err())
	case <-time.After(resultPatience):
		return Receipt{}, errors.Join(err,
			fmt.Errorf("%s: no result came; is the broker Telos, with its default keywords?", topic))
	}
}

// askForResults subscribes to results, once in each session.
func (c *Client) askForResults(ctx context.Context) error {
	if err := c.conn.AwaitConnection(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	session, replying := c.session, c.replying
	c.mu.Unlock()
	if session == replying {
		return nil
	}
	if err := subscribe(ctx, c.conn, paho.SubscribeOptions{Topic: replyTopic}); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.replying = session
	return nil
}

// take removes and returns the oldest waiting command that fits, if any.
func (c *Client) take(fits func(*command) bool) *command {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.waiting, fits)
	if i < 0 {
		return nil
	}
	found := c.waiting[i]
	c.waiting = slices.Delete(c.waiting, i, i+1)
	return found
}

func (c *Client) takeResult(p paho.PublishReceived) (bool, error) {
	if p.Packet.Topic != replyTopic {
		return false, nil
	}
	var r result
	if err := json.Unmarshal(p.Packet.Payload, &r); err != nil {
		return true, err
	}
	if waiting := c.take(func(w *command) bool { return w.topic == r.Command }); waiting != nil {
		waiting.result <- r
	}
	return true, nil
}
