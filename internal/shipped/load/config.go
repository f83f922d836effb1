package load

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// The purposes of a load with Config.Purposes, and the terms that it expects
// on its topics: they admit AllowedPurpose and shut out ProhibitedPurpose.
const (
	AllowedPurpose    = "operational/billing"
	ProhibitedPurpose = "marketing/individualized"
	Terms             = "{operational,marketing|" + ProhibitedPurpose + "}"
)

// Limits on a Config.
const (
	MaxClients  = 20_000
	MaxStreams  = 1_000_000 // pairs of a publisher and one of its subscribers
	MaxTopics   = 10_000    // the four digits that end a topic
	MaxWindow   = 1_000
	MaxPayload  = 1 << 20
	MinPayload  = stampSize
	MaxDuration = 15 * time.Minute // well inside keepAlive, so that no client has to ping
)

// Target is a broker and the way in.
type Target struct {
	Address            string
	TLS                *tls.Config // nil for plain TCP
	Username, Password string
}

// Config describes a load: Groups independent groups, in each of which every
// subscriber is owed every message of every publisher.
type Config struct {
	Target
	// SubscriberAddress, if set, is another node of the same cluster, which the subscribers connect to.
	SubscriberAddress string
	Prefix            string // all topics lie below it

	Groups, Publishers, Subscribers int
	// Topics, if above one, is how many topics each publisher takes in turn,
	// so that a broker cannot reuse what it found out about the last message.
	Topics int
	// SilentSubscriptions is how many further subscriptions each subscriber
	// holds, on topics without traffic.
	SilentSubscriptions int

	QoS        byte
	Payload    int  // bytes
	Window     int  // messages that a publisher keeps in flight
	Persistent bool // subscribers ask for persistent sessions, which Run removes again

	// Purposes binds every subscriber to AllowedPurpose. The caller has put
	// Terms on the Filter of each group.
	Purposes bool
	// Prohibited is how many further subscribers claim ProhibitedPurpose,
	// each in one group. They must get nothing.
	Prohibited int

	Warmup, Duration time.Duration
	// Patience is how long nothing may arrive before what is in flight is
	// given up on. Zero means five seconds.
	Patience time.Duration

	// Progress, if set, is called a few times a second.
	Progress func(Progress)
	// Mark, if set, is called as the measured period begins and as it ends.
	Mark func()
}

// Progress tells how far a run has come.
type Progress struct {
	Measuring  bool // false during the warm-up
	Elapsed    time.Duration
	Deliveries uint64 // in this phase
}

// Filter returns the filter that covers the topics of one group, as it is
// written in a command. Groups past the last have no traffic.
func (c *Config) Filter(group int) string { return c.groupTopic(group) + "/data/HASH" }

func (c *Config) groupTopic(group int) string { return c.Prefix + "/" + strconv.Itoa(group) }

// turn returns the four digits that end the topic of a message, if Topics is above one.
func (c *Config) turn(sequence uint64) [4]byte {
	n := uint32(sequence % uint64(c.Topics))
	return [4]byte{'0' + byte(n/1000), '0' + byte(n/100%10), '0' + byte(n/10%10), '0' + byte(n%10)}
}

// Check reports the first thing that is wrong with c.
func (c *Config) Check() error {
	for _, field := range []struct {
		name            string
		have, low, high int
	}{
		{"groups", c.Groups, 1, MaxClients},
		{"publishers", c.Publishers, 1, MaxClients},
		{"subscribers", c.Subscribers, 1, MaxClients},
		{"prohibited", c.Prohibited, 0, MaxClients},
		{"the number of clients", c.Groups*(c.Publishers+c.Subscribers) + c.Prohibited, 2, MaxClients},
		{"groups × publishers × subscribers", c.Groups * c.Publishers * c.Subscribers, 1, MaxStreams},
		{"topics", c.Topics, 0, MaxTopics},
		{"qos", int(c.QoS), 0, 2},
		{"payload", c.Payload, MinPayload, MaxPayload},
		{"window", c.Window, 1, MaxWindow},
		{"the length of the prefix", len(c.Prefix), 1, 1024},
	} {
		if field.have < field.low || field.have > field.high {
			return fmt.Errorf("%s is %d; it must be from %d to %d", field.name, field.have, field.low, field.high)
		}
	}
	switch {
	case c.Duration <= 0 || c.Warmup < 0 || c.Duration > MaxDuration-c.Warmup:
		return fmt.Errorf("the duration must be above zero and, with the warm-up, at most %s", MaxDuration)
	case strings.ContainsAny(c.Prefix, "#+{}\x00") || strings.ContainsAny(c.Prefix[:1], "$!") || hasEscape(c.Prefix):
		return fmt.Errorf("the prefix %q must be a plain topic: no leading $ or !, and no wildcard or brace", c.Prefix)
	case c.Prohibited > 0 && !c.Purposes:
		return errors.New("prohibited subscribers need purposes")
	case c.Password != "" && c.Username == "":
		return errors.New("a password needs a username")
	case len(c.Username) > 0xffff || len(c.Password) > 0xffff:
		return errors.New("MQTT limits a username and a password to 65,535 bytes")
	}
	return nil
}

// hasEscape reports whether a command would read a level of topic as a wildcard.
func hasEscape(topic string) bool {
	return strings.Contains("/"+topic+"/", "/HASH/") || strings.Contains("/"+topic+"/", "/PLUS/")
}
