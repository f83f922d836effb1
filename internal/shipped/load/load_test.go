package load

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	mochi "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/hooks/auth"
	"github.com/mochi-mqtt/server/v2/listeners"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

// small has a window of 8, and each test spoils only the first window, which
// is sent however slow the machine is.
func small(target Target) Config {
	return Config{
		Target: target, Prefix: "t", Groups: 2, Publishers: 2, Subscribers: 3,
		Payload: 40, Window: 8, Duration: 50 * time.Millisecond, Patience: 2 * time.Second,
	}
}

func mustRun(t *testing.T, c Config) Result {
	t.Helper()
	result, err := Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// at spoils the message of publisher 0 with that sequence number.
func at(sequence uint64, spoil func([]byte) [][]byte) func(stamp, []byte) [][]byte {
	return func(s stamp, payload []byte) [][]byte {
		if s.publisher == 0 && s.sequence == sequence {
			return spoil(payload)
		}
		return [][]byte{payload}
	}
}

func swapping() func(stamp, []byte) [][]byte {
	var held []byte
	hold := at(2, func(p []byte) [][]byte { held = p; return nil })
	release := at(5, func(p []byte) [][]byte { return [][]byte{p, held} })
	return func(s stamp, payload []byte) [][]byte {
		if s.sequence == 2 {
			return hold(s, payload)
		}
		return release(s, payload)
	}
}

func TestEachFaultIsCountedExactly(t *testing.T) {
	for name, test := range map[string]struct {
		broker *faultyBroker
		want   Result
	}{
		"none":    {&faultyBroker{}, Result{}},
		"dropped": {&faultyBroker{spoil: at(3, func([]byte) [][]byte { return nil })}, Result{Lost: 3}},
		"repeated": {&faultyBroker{spoil: at(3, func(p []byte) [][]byte { return [][]byte{p, p} })},
			Result{Duplicated: 3}},
		"overtaken": {&faultyBroker{spoil: swapping()}, Result{OutOfOrder: 3}},
		"altered": {&faultyBroker{spoil: at(3, func(p []byte) [][]byte { p[30]++; return [][]byte{p} })}, Result{
			Lost: 3, Wrong: 3,
		}},
		"cut short": {&faultyBroker{spoil: at(3, func(p []byte) [][]byte { return [][]byte{p[:5]} })}, Result{
			Lost: 3, Wrong: 3,
		}},
		"unacked": {&faultyBroker{withholdAck: func(s stamp) bool { return s.sequence == 1 }},
			Result{Unacknowledged: 4}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := small(test.broker.start(t))
			c.QoS, c.Purposes, c.Prohibited = 1, true, 2
			got := mustRun(t, c)
			if got.Published < 32 {
				t.Errorf("published %d, less than one window each", got.Published)
			}
			got.Elapsed, got.Deliveries, got.Latency, got.Published = 0, 0, nil, 0
			if got != test.want {
				t.Errorf("got %+v, want %+v", got, test.want)
			}
		})
	}
}

func TestForbiddenDeliveriesAreCounted(t *testing.T) {
	c := small((&faultyBroker{ignorePurpose: true}).start(t))
	c.Purposes, c.Prohibited = true, 2
	if got := mustRun(t, c); got.Wrong != got.Published || got.Wrong == 0 || got.Faults() != got.Wrong {
		t.Errorf("each message leaked to one prohibited subscriber, but got %+v", got)
	}
	if got := mustRun(t, small((&faultyBroker{crossGroups: true}).start(t))); got.Wrong != 3*got.Published ||
		got.Wrong == 0 {
		t.Errorf("each message leaked to three subscribers of another group, but got %+v", got)
	}
}

func TestPublishersTakeTheirTopicsInTurn(t *testing.T) {
	broker := &faultyBroker{}
	c := small(broker.start(t))
	c.Topics = 3
	if got, topics := mustRun(t, c), broker.count(broker.topics); got.Faults() != 0 || topics != 12 {
		t.Errorf("%d topics, want 3 for each of 4 publishers; %+v", topics, got)
	}
}

func TestWindowWaitsForDeliveryAndForAcks(t *testing.T) {
	for name, broker := range map[string]*faultyBroker{
		"delivery": {spoil: func(stamp, []byte) [][]byte { return nil }},
		"acks":     {withholdAck: func(stamp) bool { return true }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := small(broker.start(t))
			c.QoS = 1
			if got := mustRun(t, c); got.Published != 32 {
				t.Errorf("published %d, want one window of 8 from each of 4 publishers", got.Published)
			}
		})
	}
}

func TestLoadGoesOnAfterAWholeWindowIsLost(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := small((&faultyBroker{spoil: func(s stamp, _ []byte) [][]byte {
		if s.sequence >= 8 {
			cancel()
		}
		return nil
	}}).start(t))
	c.Duration, c.Patience = 20*time.Second, 20*time.Millisecond
	if _, err := Run(ctx, c); !errors.Is(err, context.Canceled) {
		t.Errorf("no second window was sent: %v", err)
	}
}

func TestAgainstARealBroker(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := mochi.New(&mochi.Options{Logger: slog.New(slog.DiscardHandler)})
	if err := errors.Join(server.AddHook(new(auth.AllowHook), nil),
		server.AddListener(listeners.NewNet("tcp", listener)), server.Serve()); err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	for qos, payload := range []int{200_000, MinPayload, 100} {
		c := small(Target{Address: listener.Addr().String()})
		c.Prefix, c.QoS, c.Payload, c.SilentSubscriptions, c.Patience = "qos/"+string(rune('0'+qos)), byte(qos),
			payload, 2, 0
		c.Topics = 3 * qos
		// A window of large messages takes several writes, so the run goes on until the broker has the first.
		marks, before := 0, atomic.LoadInt64(&server.Info.MessagesReceived)
		c.Mark = func() {
			marks++
			harness.Eventually(t, "the first windows arrive", func() bool {
				return atomic.LoadInt64(&server.Info.MessagesReceived) >= before+32
			})
		}
		if got := mustRun(t, c); got.Faults() != 0 || got.Published < 32 || marks != 2 {
			t.Errorf("QoS %d: %d marks, %+v", qos, marks, got)
		}
	}
}

func TestPersistentSessionsAreRemoved(t *testing.T) {
	broker := &faultyBroker{}
	c := small(broker.start(t))
	during := 0
	c.Persistent, c.Mark = true, func() { during = broker.count(broker.sessions) }
	mustRun(t, c)
	if after := broker.count(broker.sessions); during != 6 || after != 0 {
		t.Errorf("%d sessions during the run and %d after it, want 6 and 0", during, after)
	}
}

func TestReservationsAreReleased(t *testing.T) {
	for _, refuse := range []string{"", "t/33/"} {
		broker := &faultyBroker{refuse: refuse}
		var calls atomic.Int64
		release, err := Reserve(t.Context(), small(broker.start(t)), 50, func(int) { calls.Add(1) })
		made := broker.count(broker.reserved)
		if refuse == "" && (err != nil || made != 50 || calls.Load() != 50) {
			t.Errorf("made %d of 50: %v", made, err)
		}
		if refuse != "" && (err == nil || !strings.Contains(err.Error(), "not yours to reserve") || made == 0) {
			t.Errorf("made %d, and the broker's reason is not in %v", made, err)
		}
		if err := release(); err != nil || broker.count(broker.reserved) != 0 {
			t.Errorf("%d are left: %v", broker.count(broker.reserved), err)
		}
	}
}

func TestBadConfigsAreNamed(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"payload is 3":      func(c *Config) { c.Payload = 3 },
		"window is 0":       func(c *Config) { c.Window = 0 },
		"qos is 3":          func(c *Config) { c.QoS = 3 },
		"number of clients": func(c *Config) { c.Groups = MaxClients },
		"duration":          func(c *Config) { c.Duration = time.Hour },
		`"a/#"`:             func(c *Config) { c.Prefix = "a/#" },
		`"a/PLUS"`:          func(c *Config) { c.Prefix = "a/PLUS" },
		"need purposes":     func(c *Config) { c.Prohibited = 1 },
	} {
		c := small(Target{})
		spoil(&c)
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %s", err, want)
		}
	}
}

func TestQuantilesAreWithinOnePercent(t *testing.T) {
	var h, other Histogram
	for i := range time.Duration(100_000) {
		other.Add((i + 1) * 10 * time.Microsecond)
	}
	h.Merge(&other)
	for _, q := range []float64{0.001, 0.1, 0.5, 0.99, 1} {
		if got := h.Quantile(q).Seconds(); math.Abs(got/q-1) > 0.01 {
			t.Errorf("quantile %v is %v s", q, got)
		}
	}
	h.Add(100 * time.Hour)
	if h.Quantile(1) < 59*time.Minute || new(Histogram).Quantile(0.5) != 0 {
		t.Errorf("the greatest is %v", h.Quantile(1))
	}
}

// discard is a connection that takes every write.
type discard struct{ net.Conn }

func (discard) Write(b []byte) (int, error) { return len(b), nil }

func TestAMessageAllocatesNothing(t *testing.T) {
	r := &run{Config: small(Target{}), filler: make([]byte, 40)}
	r.QoS = 1
	r.publishing.Store(true)
	r.measuring.Store(true)
	p := &publisher{
		Client: &Client{conn: discard{}}, run: r, topic: "t", template: publishPacket("t", 1, r.filler),
		reached: make([]atomic.Uint64, 1),
	}
	s := &subscriber{
		Client: &Client{conn: discard{}, buf: make([]byte, 4096)}, run: r, sources: []source{{publisher: p}},
	}
	p.acked.Store(math.MaxUint64)
	p.wake()
	allocations := testing.AllocsPerRun(100, func() {
		if err := s.dispatch(s, copy(s.space(), p.out)); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 || s.delivered.Load() != 101*8 {
		t.Errorf("%v allocations for each window; %d delivered", allocations, s.delivered.Load())
	}
}
