package backlog

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/policies"
)

// chunkBytes is the size from which a chunk takes no further item, and about how much one step reads.
const chunkBytes = 128 << 10

// Owner names a session by its number, or else a shared group.
type Owner struct {
	Session uint64          `json:"session,omitempty"`
	Group   string          `json:"group,omitempty"`
	Filter  policies.Filter `json:"filter,omitempty"`
}

// Span is the chunks from First up to, and without, End. Some may have been removed. Its JSON form crosses NATS.
type Span struct {
	First uint64 `json:"first"`
	End   uint64 `json:"end"`
}

// Empty reports whether s has no chunks.
func (s Span) Empty() bool { return s.First >= s.End }

// head is all that a start reads of a queue.
type head struct {
	Owner
	Span
	Count   int64 `json:"count"`
	Bytes   int64 `json:"bytes"`
	Expires int64 `json:"expires,omitempty"` // no item expires earlier; in Unix microseconds, and 0 if none expires
}

// Queue is one backlog.
type Queue struct {
	store *Store
	id    uint64
	held  atomic.Int64 // head.Bytes, for those who do not take the lock

	reading sync.Mutex // is held for a step, so that no two readers take the same item

	mu       sync.Mutex // guards the fields below
	head     head
	changed  map[uint64][]byte // chunks that the journal does not have yet; nil for one that is removed
	tailOpen bool              // the last chunk is among them, and no reader has seen it
	ticket   journal.Ticket    // of the group that changed will be flushed into
	erasures []*erasure
}

// Owner returns whose queue q is.
func (q *Queue) Owner() Owner { return q.head.Owner }

// Bytes returns what q's items count against limits. It is 0 if, and only if, q is empty or nil.
func (q *Queue) Bytes() int {
	if q == nil {
		return 0
	}
	return int(q.held.Load())
}

// Count returns how many items q has. A nil Queue has none.
func (q *Queue) Count() int {
	if q == nil {
		return 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return int(q.head.Count)
}

// Span covers the items that q has now, and none that are appended later.
func (q *Queue) Span() Span {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.tailOpen = false
	return q.head.Span
}

// HasFrom reports whether q may have items in the chunk numbered first, or behind it. A nil Queue has none.
func (q *Queue) HasFrom(first uint64) bool {
	if q.Bytes() == 0 {
		return false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return first < q.head.End
}

// Append adds an item at the end, and returns the ticket at which it is safe from a crash.
func (q *Queue) Append(it Item) journal.Ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.tailOpen {
		q.head.End++
	}
	last := q.head.End - 1
	chunk := it.appendTo(q.changed[last])
	q.tailOpen = len(chunk) < chunkBytes
	q.setChunk(last, chunk)
	q.countAdded(&it)
	return q.ticket
}

// Prepend puts items in front, in the order given.
func (q *Queue) Prepend(items []Item) journal.Ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	for end := len(items); end > 0; {
		start := end
		for size := 0; start > 0 && size < chunkBytes; size += items[start].Message.Size() {
			start--
		}
		var chunk []byte
		for i := start; i < end; i++ {
			chunk = items[i].appendTo(chunk)
			q.countAdded(&items[i])
		}
		q.head.First--
		q.setChunk(q.head.First, chunk)
		end = start
	}
	return q.ticket
}

func (q *Queue) countAdded(it *Item) {
	q.head.Expires = earlier(q.head.Expires, it.Message.Glimpse().Expires)
	q.addCounts(1, int64(it.Message.Size()))
}

// earlier takes 0 for never.
func earlier(a, b int64) int64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// addCounts and setChunk need q.mu.
func (q *Queue) addCounts(count, bytes int64) {
	wasListed := q.head.Count > 0
	q.head.Count += count
	q.head.Bytes += bytes
	q.held.Store(q.head.Bytes)
	q.store.count.Add(count)
	q.store.bytes.Add(bytes)
	if listed := q.head.Count > 0; listed != wasListed {
		q.store.list(q, listed)
	}
}

func (q *Queue) setChunk(number uint64, chunk []byte) {
	q.markChanged()
	q.store.buffered.Add(int64(len(chunk) - len(q.changed[number])))
	q.changed[number] = chunk
}

func (q *Queue) markChanged() {
	if q.changed == nil {
		q.changed = map[uint64][]byte{}
		q.ticket = q.store.journal.FlushLater(q)
	}
}

// Flush hands the changed chunks to the journal together with the head, so that the two always agree on disk.
func (q *Queue) Flush(put func(table journal.Table, key, value []byte)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for number, chunk := range q.changed {
		put(sessionstore.TableBacklogChunks, q.chunkKey(number), chunk)
		q.store.buffered.Add(-int64(len(chunk)))
	}
	var value []byte
	if q.head.Count > 0 {
		value = codec.MustJSON(q.head)
	}
	put(sessionstore.TableBacklogHeads, binary.BigEndian.AppendUint64(nil, q.id), value)
	q.changed, q.tailOpen = nil, false
}

func (q *Queue) chunkKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, 16), q.id), number)
}

// chunk returns nil for one that has been removed.
func (q *Queue) chunk(number uint64) ([]byte, error) {
	q.mu.Lock()
	chunk, unflushed := q.changed[number]
	q.mu.Unlock()
	if unflushed {
		return chunk, nil
	}
	return q.store.journal.Get(sessionstore.TableBacklogChunks, q.chunkKey(number))
}
