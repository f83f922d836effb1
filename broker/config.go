package broker

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/policies"
)

// Control is the control plane. An error that is not a *policies.Refusal is logged and not shown to clients.
type Control interface {
	// Submit returns once the change is stored and Enforce has been called with it.
	Submit(context.Context, policies.Sender, policies.Change) (policies.Receipt, error)
	Authenticate(context.Context, policies.Credentials) (policies.Identity, error)
}

// Recorder is the decision log.
type Recorder interface {
	// Record is called before the deliveries among the decisions are written. It may keep the slice.
	// It must neither block nor call the Broker.
	Record([]policies.Decision)
}

// WriteAheadRecorder is a Recorder that is spared the copy which Record may keep.
type WriteAheadRecorder interface {
	// RecordAhead is called before the deliveries among the decisions are written, and must not keep the slice. If it
	// returns false they are not written, and their connection is closed.
	RecordAhead([]policies.Decision) bool
}

type copyingRecorder struct{ Recorder }

func (r copyingRecorder) RecordAhead(decisions []policies.Decision) bool {
	r.Record(slices.Clone(decisions))
	return true
}

func writeAhead(r Recorder) WriteAheadRecorder {
	if ahead, ok := r.(WriteAheadRecorder); ok || r == nil {
		return ahead
	}
	return copyingRecorder{r}
}

// Erasures knows which clients have yet to confirm an erasure.
type Erasures interface {
	// PendingErasures returns the notices that the client has not confirmed.
	PendingErasures(context.Context, policies.Sender) ([][]byte, error)
	ConfirmErasure(ctx context.Context, sender policies.Sender, id string) error
}

// Config says how a Broker runs. DataDir and Control are required.
type Config struct {
	DataDir   string
	Listeners []Listener
	Syntax    Syntax
	Limits    Limits
	// HivePBACCompat reads commands as HivePBAC does, and acknowledges failed ones.
	HivePBACCompat bool
	// RefuseOverflow refuses a message at QoS 1 or 2 while a subscriber that is allowed it has a full queue. Without
	// it, the message is acknowledged, and dropped for that subscriber.
	RefuseOverflow bool
	// StorageKey, of StorageKeyBytes bytes, encrypts the sessions and messages in DataDir. If they are stored in the
	// clear or under OldStorageKey, Open converts them. With OldStorageKey alone it decrypts them.
	StorageKey, OldStorageKey []byte

	Control  Control
	Erasures Erasures
	Recorder Recorder
	// RecordUnreserved also records deliveries on topics that nobody has reserved.
	RecordUnreserved bool
	// Held is asked before each write. While it is true, messages wait in their outboxes.
	Held func() bool
	// Lease is Cluster.Lease for a broker on its own that another can supersede.
	Lease func() time.Duration

	Cluster *Cluster // nil for a broker on its own

	SysInterval time.Duration // between updates of $SYS; 0 for none
	Version     string
	Logger      *slog.Logger
	Metrics     prometheus.Registerer
}

// StorageKeyBytes is the length of Config.StorageKey.
const StorageKeyBytes = journal.KeyBytes

// Open fails with one of these, and changes nothing, if it cannot decrypt what is stored.
var (
	ErrNoStorageKey    = journal.ErrNoKey
	ErrWrongStorageKey = journal.ErrWrongKey
)

// Cluster says how a Broker reaches the others that share its policy.
type Cluster struct {
	NATS        string      // one URL, or several with commas
	Credentials string      // a NATS .creds file
	TLS         *tls.Config // for NATS
	Name        string      // keeps the clusters on one NATS apart; "main" if empty
	Node        string      // this broker's name, which stays with its DataDir
	Replicas    int         // of each JetStream stream; 1 if 0
	// Lease returns for how much longer no change will be acknowledged without
	// this node. It is asked before each write, so it must not block. It must
	// not rise before Enforce has returned for every change that it vouches for.
	Lease func() time.Duration
	// Lineage names the source of the policy. A node with another is refused, so that two clusters cannot mix by
	// mistake.
	Lineage string
	// FlushDecisions, if set, returns once other nodes can read all that the Recorder was given. Their erasures wait
	// for it.
	FlushDecisions func(context.Context) error
}

// Listener is one address that clients connect to.
type Listener struct {
	Address   string
	TLS       *tls.Config
	WebSocket bool
	// Origins are the web sites, beside the broker's own host, whose pages may connect; "*" for any.
	Origins []string
}

// Syntax holds the words that commands are written in. An empty field means its default.
type Syntax struct {
	Reserve, AP, AIP, PBAC, Reply string // keywords
	Hash, Plus                    string // stand for the wildcards
	Open, Close, List, Prohibit   string // delimiters
}

// DefaultSyntax returns the paper's.
func DefaultSyntax() Syntax { return Syntax(command.Syntax{}.WithDefaults()) }

// Limits bounds what clients can make the broker hold or do. A zero field means its default.
type Limits struct {
	policies.Limits
	PacketSize      int
	Connections     int
	Sessions        int // connected or not
	Subscriptions   int // of one session
	QueueBytes      int // of one session
	TotalQueueBytes int
	RetainedBytes   int
	CommandRate     int // a second, on one connection
	ReceiveMaximum  int
	ConnectTimeout  time.Duration
	// A persistent session or a shared group may hold BacklogBytes, in memory and on disk together. If these two are
	// zero and QueueBytes or TotalQueueBytes is set, they are the same as those.
	BacklogBytes, TotalBacklogBytes int
	TotalSubscriptions              int
}

// DefaultLimits returns the limits that hold unless others are given. It leaves those on backlogs at zero, so that a
// caller who goes on to set QueueBytes bounds persistent sessions with it too.
func DefaultLimits() Limits {
	l := Limits{}.withDefaults()
	l.BacklogBytes, l.TotalBacklogBytes = 0, 0
	return l
}

// These bound backlogs if neither they nor queues are given a limit.
const (
	DefaultBacklogBytes      = 8 << 30
	DefaultTotalBacklogBytes = 32 << 30
)

func (l Limits) withDefaults() Limits {
	return Limits{
		Limits: policies.Limits{
			TopicDepth:             cmp.Or(l.TopicDepth, policies.DefaultTopicDepth),
			PurposesPerReservation: cmp.Or(l.PurposesPerReservation, policies.DefaultPurposesPerReservation),
		},
		PacketSize:      cmp.Or(l.PacketSize, 16<<20),
		Connections:     cmp.Or(l.Connections, 100_000),
		Sessions:        cmp.Or(l.Sessions, 200_000),
		Subscriptions:   cmp.Or(l.Subscriptions, 100_000),
		QueueBytes:      cmp.Or(l.QueueBytes, 64<<20),
		TotalQueueBytes: cmp.Or(l.TotalQueueBytes, 1<<30),
		RetainedBytes:   cmp.Or(l.RetainedBytes, 512<<20),
		CommandRate:     cmp.Or(l.CommandRate, 5000),
		ReceiveMaximum:  cmp.Or(l.ReceiveMaximum, 1024),
		ConnectTimeout:  cmp.Or(l.ConnectTimeout, 10*time.Second),

		BacklogBytes:       cmp.Or(l.BacklogBytes, l.QueueBytes, DefaultBacklogBytes),
		TotalBacklogBytes:  cmp.Or(l.TotalBacklogBytes, l.TotalQueueBytes, DefaultTotalBacklogBytes),
		TotalSubscriptions: cmp.Or(l.TotalSubscriptions, 5_000_000),
	}
}

func (l Limits) check() error {
	const largestPacket = 1<<28 + 4
	switch {
	case min(l.TopicDepth, l.PurposesPerReservation, l.PacketSize, l.Connections, l.Sessions, l.Subscriptions,
		l.QueueBytes, l.TotalQueueBytes, l.RetainedBytes, l.CommandRate, l.ReceiveMaximum,
		l.BacklogBytes, l.TotalBacklogBytes, l.TotalSubscriptions) < 0 || l.ConnectTimeout < 0:
		return fmt.Errorf("a limit cannot be negative: %+v", l)
	case l.PacketSize > largestPacket:
		return fmt.Errorf("the packet size limit is %d; MQTT allows at most %d", l.PacketSize, largestPacket)
	case l.ReceiveMaximum > math.MaxUint16:
		return fmt.Errorf("the receive maximum is %d; MQTT allows at most %d", l.ReceiveMaximum, math.MaxUint16)
	}
	return nil
}
