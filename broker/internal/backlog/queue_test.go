package backlog

import (
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

var (
	quiet    = slog.New(slog.DiscardHandler)
	snapshot = policies.NewSnapshot(policies.Options{})
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// fixture is one queue, beside a list of what it should hold.
type fixture struct {
	tb    testing.TB
	path  string
	key   []byte
	file  *sessionstore.Store
	store *Store
	queue *Queue
	want  []*message.Message
	made  int
}

func newFixture(tb testing.TB, key []byte) *fixture {
	f := &fixture{tb: tb, path: filepath.Join(tb.TempDir(), "broker.db"), key: key}
	f.open()
	tb.Cleanup(func() { must(tb, f.file.Close()) })
	return f
}

func (f *fixture) open() {
	var err error
	f.file, err = sessionstore.Open(f.path, f.key, nil, quiet)
	must(f.tb, err)
	f.store, err = Load(f.file.Journal, quiet)
	must(f.tb, err)
	f.queue = append(f.store.Queues(), f.store.New(Owner{Session: 1}))[0]
}

// item makes a message that expires after the given seconds, unless those are 0.
func (f *fixture) item(topic string, size int, expiry uint32) Item {
	f.made++
	d := message.NewDraft(topic, &wire.Publish{Payload: fmt.Appendf(nil, "%-*d", size, f.made), QoS: 1}, "car", nil)
	if expiry > 0 {
		d.ExpireAfter(time.Now(), expiry)
	}
	return Item{Message: d.Seal(snapshot, time.Now(), &policies.Consent{})}
}

func name(m *message.Message) string { return m.Topic() + " " + strings.TrimSpace(string(m.Payload())) }

func (f *fixture) check(after string) {
	f.tb.Helper()
	var got, want []string
	for span := f.queue.Span(); !span.Empty(); {
		must(f.tb, f.queue.Step(&span, nil, func(items []Item) {
			for _, it := range items {
				got = append(got, name(it.Message))
			}
		}))
	}
	bytes := 0
	for _, m := range f.want {
		want, bytes = append(want, name(m)), bytes+m.Size()
	}
	if !slices.Equal(got, want) {
		f.tb.Fatalf("after %s the queue has %v, want %v", after, got, want)
	}
	counts := [4]int{f.queue.Count(), int(f.store.Count()), f.queue.Bytes(), int(f.store.Bytes())}
	if counts != [4]int{len(want), len(want), bytes, bytes} {
		f.tb.Fatalf("after %s the counts are %v, want %d messages and %d bytes", after, counts, len(want), bytes)
	}
}

func (f *fixture) someItems(r *rand.Rand) []Item {
	items := make([]Item, 1+r.IntN(12))
	for i := range items {
		items[i] = f.item(fmt.Sprint("cars/", r.IntN(4)), []int{1, 900, 70_000}[r.IntN(3)], uint32(r.IntN(4))*1000)
	}
	return items
}

// steps returns what can happen to a queue, by name. Each also does it to f.want.
func (f *fixture) steps(r *rand.Rand) map[string]func() {
	without := func(gone func(*message.Message) bool) (count int) {
		count = len(f.want)
		f.want = slices.DeleteFunc(f.want, gone)
		return count - len(f.want)
	}
	add := func() {
		for _, it := range f.someItems(r) {
			f.queue.Append(it)
			f.want = append(f.want, it.Message)
		}
	}
	take := func(items []Item) {
		for i := range items {
			items[i].Taken = r.IntN(3) > 0
			without(func(m *message.Message) bool { return items[i].Taken && name(m) == name(items[i].Message) })
		}
	}
	return map[string]func(){
		"append":      add,
		"append more": add,
		"prepend": func() {
			items := f.someItems(r)
			f.queue.Prepend(items)
			for _, it := range slices.Backward(items) {
				f.want = slices.Insert(f.want, 0, it.Message)
			}
		},
		"take":           func() { must(f.tb, f.queue.Step(new(f.queue.Span()), nil, take)) },
		"take from back": func() { must(f.tb, f.queue.StepBack(new(f.queue.Span()), take)) },
		"commit":         func() { must(f.tb, f.file.Wait(f.queue.lastTicket())) },
		"reopen": func() {
			must(f.tb, f.file.Close())
			f.open()
		},
		"expire": func() {
			now, count := time.Now().Add(time.Duration(500+r.IntN(3)*1000)*time.Second), 0
			must(f.tb, f.queue.DropExpired(f.tb.Context(), now, func(items []Item) { count += len(items) }))
			if want := without(func(m *message.Message) bool { return m.Expired(now) }); count != want {
				f.tb.Fatalf("%d messages expired, want %d", count, want)
			}
		},
		"erase": func() {
			topic, erasure := fmt.Sprint("cars/", r.IntN(4)), Erasure{}
			f.file.Alone(func() { erasure = f.store.BeginErasure(policies.Filter(topic)) })
			want := without(func(m *message.Message) bool { return m.Topic() == topic })
			add() // these come too late for it
			must(f.tb, f.queue.Step(new(f.queue.Span()), nil, take))
			count, _, err := erasure.Finish(f.tb.Context())
			must(f.tb, err)
			if count != want {
				f.tb.Fatalf("%d messages were erased, want %d", count, want)
			}
		},
	}
}

func TestRandomStepsAgreeWithAList(t *testing.T) {
	for seed, key := range [][]byte{nil, make([]byte, journal.KeyBytes)} {
		f, r := newFixture(t, key), rand.New(rand.NewPCG(uint64(seed), 14))
		steps := f.steps(r)
		names := slices.Sorted(maps.Keys(steps))
		for i := range 200 {
			step := names[r.IntN(len(names))]
			steps[step]()
			if r.IntN(2) == 0 { // reading closes the last chunk, so it must not always happen
				f.check(fmt.Sprintf("step %d (%s) with seed %d", i, step, seed))
			}
		}
	}
}

func TestDamagedChunkCostsOnlyItsOwnMessages(t *testing.T) {
	f := newFixture(t, nil)
	for range 3 {
		it := f.item("cars/7", 10, 0)
		must(t, f.file.Wait(f.queue.Append(it)))
		f.want = append(f.want, it.Message)
	}
	f.file.Put(sessionstore.TableBacklogChunks, f.queue.chunkKey(f.queue.Span().First+1), []byte("damage"))
	var got []string
	must(t, f.queue.Step(new(f.queue.Span()), nil, func(items []Item) {
		for i := range items {
			got, items[i].Taken = append(got, name(items[i].Message)), true
		}
	}))
	if want := []string{name(f.want[0]), name(f.want[2])}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	f.want = nil
	f.check("the damage")
}

// BenchmarkStoringABacklog compares chunks with the records for each message that an outbox is stored in. As a
// publisher's window would, it waits for the disk after every thousand messages.
func BenchmarkStoringABacklog(b *testing.B) {
	for _, size := range []int{100, 2000} {
		for _, way := range []string{"records", "chunks"} {
			b.Run(fmt.Sprint(way, "/", size), func(b *testing.B) {
				f := newFixture(b, nil)
				for seq := uint64(1); b.Loop(); seq++ {
					it, ticket := f.item("cars/7", size, 0), journal.Ticket(0)
					if way == "chunks" {
						ticket = f.queue.Append(it)
					} else {
						ticket = f.file.AddEntry(1, seq, it.Message, it.Entry)
					}
					if seq%1000 == 0 {
						must(b, f.file.Wait(ticket))
					}
				}
			})
		}
	}
}
