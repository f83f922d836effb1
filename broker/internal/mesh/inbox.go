package mesh

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// InboxBytes bounds what NATS holds for one node. Past it, Send fails.
	InboxBytes = 1 << 30

	purgeInterval = 500 * time.Millisecond
	// A batch that is larger than NATS allows travels in parts. The sender
	// starts over long before the receiver gives up on the rest of them.
	sendTimeout = 30 * time.Second
	partTimeout = 4 * sendTimeout

	// A part is: format version, batch id (8 bytes), index (4), count (4), data.
	formatVersion = 1
	partHeader    = 17
)

func (m *Mesh) stream(node string) string { return "telos-" + m.Cluster + "-inbox-" + node }

// Send returns once JetStream has batch in the node's inbox. After an error it
// may be there all the same, so the receiver must know a repeat when it sees one.
func (m *Mesh) Send(node string, batch []byte) error {
	ctx, cancel := context.WithTimeout(m.currentEpoch(), sendTimeout)
	defer cancel()
	size := max(int(m.conn.MaxPayload())-partHeader, 1)
	id, count := rand.Uint64(), (len(batch)+size-1)/size
	for index := range count {
		data := batch[index*size : min((index+1)*size, len(batch))]
		part := binary.BigEndian.AppendUint64(append(make([]byte, 0, partHeader+len(data)), formatVersion), id)
		part = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(part, uint32(index)), uint32(count))
		brief, cancel := context.WithTimeout(ctx, requestTimeout)
		_, err := m.js.Publish(brief, m.subject("inbox", node), append(part, data...), jetstream.WithRetryAttempts(0))
		cancel()
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// DeleteInbox removes a node's inbox with all that is in it.
func (m *Mesh) DeleteInbox(ctx context.Context, node string) error {
	if err := m.js.DeleteStream(ctx, m.stream(node)); !errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	return nil
}

// Receiver takes what is in this node's inbox.
type Receiver interface {
	// Receive is given each batch in order, and some again after a reconnect or a restart.
	Receive(batch []byte) error
	// Sync returns nil once all that was received no longer needs the inbox.
	Sync() error
}

// Receive follows this node's inbox until Close. It returns once r has been
// given all that was waiting there.
func (m *Mesh) Receive(ctx context.Context, r Receiver) error {
	if _, err := m.ensureInbox(ctx); err != nil {
		return fmt.Errorf("cannot make this node's inbox; is JetStream on (nats-server -js)? %w", err)
	}
	first := make(chan error, 1)
	report := func(err error) {
		select {
		case first <- err:
		default:
		}
	}
	m.follow("the inbox", func(ctx context.Context) error {
		err := m.consume(ctx, r, func() { report(nil) })
		if errors.Is(err, ErrUnreadable) {
			report(err)
		}
		return err
	})
	select {
	case err := <-first:
		return err
	case <-ctx.Done():
		return fmt.Errorf("reading this node's inbox: %w", ctx.Err())
	}
}

// ErrUnreadable stops the inbox at a batch that this release cannot read, and leaves it there.
var ErrUnreadable = errors.New("the inbox holds a batch in an unknown format; is another node running a later Telos?")

func (m *Mesh) ensureInbox(ctx context.Context) (jetstream.Stream, error) {
	return m.js.CreateOrUpdateStream(ctx, jetstream.StreamConfig{
		Name: m.stream(m.Node), Subjects: []string{m.subject("inbox", m.Node)}, Storage: jetstream.FileStorage,
		Replicas: m.Replicas, MaxBytes: InboxBytes, Discard: jetstream.DiscardNew,
	})
}

// consume reads the inbox from its start. It does not acknowledge, since
// JetStream redelivers out of order; it purges what is safe instead.
func (m *Mesh) consume(ctx context.Context, r Receiver, caughtUp func()) error {
	stream, err := m.ensureInbox(ctx)
	if err != nil {
		return err
	}
	consumer, err := stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: sendTimeout,
	})
	if err != nil {
		return err
	}
	parts, err := consumer.Messages(jetstream.PullMaxMessages(128), jetstream.PullExpiry(5*time.Second),
		jetstream.PullHeartbeat(time.Second))
	if err != nil {
		return err
	}
	defer parts.Stop()
	defer context.AfterFunc(ctx, parts.Stop)()
	var whole atomic.Uint64 // no batch up to this place in the stream is still incomplete
	m.workers.Go(func() { purge(ctx, stream, r, &whole) })
	waiting, partial := consumer.CachedInfo().NumPending, assembler{}
	for count := uint64(0); ; count++ {
		if count == waiting {
			caughtUp()
		}
		part, err := parts.Next()
		if err != nil {
			return err
		}
		meta, err := part.Metadata()
		if err != nil || meta.Sequence.Consumer != count+1 {
			return errors.Join(errors.New("a part went missing on the way"), err)
		}
		batch, err := partial.add(part.Data(), meta.Timestamp)
		if err == nil && batch != nil {
			err = r.Receive(batch)
		}
		if err != nil {
			return err
		}
		if len(partial) == 0 {
			whole.Store(meta.Sequence.Stream)
		}
	}
}

func purge(ctx context.Context, stream jetstream.Stream, r Receiver, whole *atomic.Uint64) {
	ticker := time.NewTicker(purgeInterval)
	defer ticker.Stop()
	for purged := uint64(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		brief, cancel := context.WithTimeout(ctx, requestTimeout)
		if upTo := whole.Load(); upTo > purged && r.Sync() == nil &&
			stream.Purge(brief, jetstream.WithPurgeSequence(upTo+1)) == nil {
			purged = upTo
		}
		cancel()
	}
}

// assembler holds the batches of which some parts have come, by id.
type assembler map[uint64]*assembly

type assembly struct {
	data  []byte
	next  uint32
	begun time.Time // by the server's clock
}

// add returns the batch that part completes, or nil.
func (a assembler) add(part []byte, stored time.Time) ([]byte, error) {
	if len(part) < partHeader || part[0] != formatVersion {
		return nil, ErrUnreadable
	}
	for id, abandoned := range a {
		if stored.Sub(abandoned.begun) > partTimeout {
			delete(a, id)
		}
	}
	id, index, count := binary.BigEndian.Uint64(part[1:]), binary.BigEndian.Uint32(part[9:]),
		binary.BigEndian.Uint32(part[13:])
	if count == 1 {
		return part[partHeader:], nil
	}
	if index == 0 {
		a[id] = &assembly{begun: stored}
	}
	batch := a[id]
	if batch == nil || batch.next != index {
		return nil, nil // its sender has started over
	}
	batch.data, batch.next = append(batch.data, part[partHeader:]...), index+1
	if batch.next < count {
		return nil, nil
	}
	delete(a, id)
	return batch.data, nil
}
