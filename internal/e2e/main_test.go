package e2e

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestMain(m *testing.M) { harness.Main(m) }

var (
	versions = []mq.Version{mq.V31, mq.V311, mq.V5}
	modes    = []string{"subscribe", "publish", "hybrid"}
)

// each runs test as a parallel subtest for each of values.
func each[V any](t *testing.T, values []V, test func(*testing.T, V)) {
	for _, value := range values {
		run(t, fmt.Sprint(value), func(t *testing.T) { test(t, value) })
	}
}

func run(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

// A stage is one test's corner of a server: a protocol version and a topic
// level of its own. In the topics that its methods take, ~ stands for that level.
type stage struct {
	*harness.Server
	t       *testing.T
	version mq.Version
	root    string
	marker  string // the purpose that markers need, if any
}

func newStage(t *testing.T, s *harness.Server, v mq.Version) *stage {
	return &stage{Server: s.For(t), t: t, version: v, root: mq.Unique("root") + "x"}
}

// sharedStage is a stage on the server that all tests with these flags share.
func sharedStage(t *testing.T, v mq.Version, flags ...string) *stage {
	t.Helper()
	return newStage(t, harness.Shared(t, flags...), v)
}

// ownStage is an MQTT 5 stage on a new server.
func ownStage(t *testing.T, flags ...string) *stage {
	t.Helper()
	return newStage(t, harness.Start(t, flags...), mq.V5)
}

// inEachVersion runs test in parallel for each protocol version, on a shared server.
func inEachVersion(t *testing.T, test func(*testing.T, *stage), flags ...string) {
	t.Parallel()
	each(t, versions, func(t *testing.T, v mq.Version) { test(t, sharedStage(t, v, flags...)) })
}

// inMQTT5 makes t parallel, and gives it a stage on a shared server.
func inMQTT5(t *testing.T, flags ...string) *stage {
	t.Helper()
	t.Parallel()
	return sharedStage(t, mq.V5, flags...)
}

func (s *stage) at(topic string) string { return strings.ReplaceAll(topic, "~", s.root) }

func (s *stage) options(o mq.Options) mq.Options {
	if o.Version == 0 {
		o.Version = s.version
	}
	o.ID, o.MarkerPurpose = s.at(o.ID), s.marker
	return o
}

func (s *stage) join(o mq.Options) *mq.Client {
	s.t.Helper()
	return s.Join(s.options(o))
}

func (s *stage) try(o mq.Options) *mq.Client {
	s.t.Helper()
	return s.Try(s.options(o))
}

// open returns a connection that has not sent CONNECT.
func (s *stage) open() *mq.Client {
	s.t.Helper()
	return mq.Open(s.t, s.MQTT, s.options(mq.Options{}))
}

func (s *stage) client() *mq.Client {
	s.t.Helper()
	return s.join(mq.Options{})
}

// session connects to the persistent session called id.
func (s *stage) session(id string) *mq.Client {
	s.t.Helper()
	return s.join(mq.Options{ID: id, Persistent: true})
}

// subscriber returns a new client that has subscribed to filters at QoS 1.
func (s *stage) subscriber(filters ...string) *mq.Client {
	s.t.Helper()
	c := s.client()
	for _, filter := range filters {
		c.Subscribe(s.at(filter), 1)
	}
	return c
}

// offline leaves behind a persistent session that has subscribed to filter.
func (s *stage) offline(id, filter string, qos byte) {
	s.t.Helper()
	c := s.session(id)
	c.Subscribe(s.at(filter), qos)
	c.Disconnect()
}

// publish sends payloads on topic at QoS 1, from a client of its own.
func (s *stage) publish(topic string, payloads ...string) {
	s.t.Helper()
	c := s.client()
	defer c.Drop()
	for _, payload := range payloads {
		c.Publish(s.at(topic), payload, 1)
	}
}

// command sends commands that must succeed, from a client of its own.
func (s *stage) command(topics ...string) {
	s.t.Helper()
	for _, topic := range topics {
		s.publish(topic, "")
	}
}

// refusal is the SUBACK code for a subscription that may not be made.
func (s *stage) refusal() byte {
	if s.version == mq.V5 {
		return mq.NotAuthorized
	}
	return mq.Failure
}

func (s *stage) expectRefused(c *mq.Client, filter string) {
	s.t.Helper()
	equal(s.t, "the SUBACK code for "+filter, c.TrySubscribe(mq.Filter{Filter: s.at(filter), QoS: 1}), s.refusal())
}

func (s *stage) expectReason(topic, purpose, reason string) {
	s.t.Helper()
	equal(s.t, fmt.Sprintf("the reason for %s and %q", topic, purpose), s.Explain(s.at(topic), purpose).Reason, reason)
}

// expectClosed waits for the server to hang up on c, having acknowledged
// nothing. If it says why, that must be one of codes.
func (s *stage) expectClosed(c *mq.Client, codes ...byte) {
	s.t.Helper()
	if last := c.AwaitClose(); last.Type == mq.Disconnect && !slices.Contains(codes, last.Code) {
		s.t.Errorf("got %v, want one of the codes %#x", last, codes)
	}
	if unread := c.Unread(); len(unread) > 0 {
		s.t.Errorf("got %v before the connection ended", unread)
	}
}

// awaitOffline waits until the broker has noticed that a client is gone.
func (s *stage) awaitOffline(id string) {
	s.t.Helper()
	harness.Eventually(s.t, id+" is offline", func() bool {
		sessions := s.List("/v1/clients?client=" + url.QueryEscape(s.at(id)))
		return !slices.ContainsFunc(sessions, func(session harness.Object) bool { return session["connected"] == true })
	})
}

// reply is the result of a command.
type reply struct {
	OK                     bool
	Command, Error, Filter string
	Revision               uint64
	Warnings               []string
	Allow, Prohibit        []string
}

func parseReply(t *testing.T, p mq.Packet) (r reply) {
	t.Helper()
	if err := json.Unmarshal([]byte(p.Payload), &r); err != nil {
		t.Fatalf("%v is not a reply: %v", p, err)
	}
	return r
}

// ask sends a command from a client that gets replies, and returns the reply.
func (s *stage) ask(c *mq.Client, command string) reply {
	s.t.Helper()
	if ack := c.TryPublish(mq.Packet{Topic: s.at(command), QoS: 1}); ack.Type != mq.Puback {
		s.t.Fatalf("%s got %v, want a PUBACK", command, ack)
	}
	return parseReply(s.t, c.Await(mq.Publish))
}

// letPass is for the few tests whose subject is the clock.
func letPass(d time.Duration) { time.Sleep(d) }

func numbered(count int) []string {
	payloads := make([]string, count)
	for i := range payloads {
		payloads[i] = fmt.Sprint(i)
	}
	return payloads
}

func sorted(values []string) []string { return slices.Sorted(slices.Values(values)) }

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %#v, want %#v", what, got, want)
	}
}

func equalList[V comparable](t *testing.T, what string, got []V, want ...V) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, what, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("%s is %q, which lacks %q", what, text, part)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
