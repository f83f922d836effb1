package backlog

import (
	"errors"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
)

// stepChunks bounds a step through chunks that are tiny, or gone.
const stepChunks = 1024

// part is what one step has read.
type part struct {
	chunks []readChunk // in the order of their numbers
	items  []Item
}

type readChunk struct {
	number  uint64
	items   []storedItem
	damaged bool
}

// Step reads some items from the front of span, which must have come from q.Span, and moves span on past them. It gives
// use those that wanted picks, or all if that is nil, and removes the ones that use marks as taken.
//
// use runs inside journal.Together, so a crash cannot come between its writes and that removal. Step must be called
// with no lock held. It fails only if the file has been closed.
func (q *Queue) Step(span *Span, wanted func(message.Glimpse) bool, use func([]Item)) error {
	return q.step(wanted, use, func() uint64 {
		span.First++
		return span.First - 1
	}, span)
}

// StepBack is Step from the end of span. The items are in their order all the same.
func (q *Queue) StepBack(span *Span, use func([]Item)) error {
	return q.step(nil, use, func() uint64 {
		span.End--
		return span.End
	}, span)
}

func (q *Queue) step(wanted func(message.Glimpse) bool, use func([]Item), next func() uint64, span *Span) error {
	q.reading.Lock()
	defer q.reading.Unlock()
	q.store.steps <- struct{}{}
	defer func() { <-q.store.steps }()
	q.mu.Lock()
	span.First = max(span.First, q.head.First)
	q.mu.Unlock()
	var p part
	for size := 0; !span.Empty() && size < chunkBytes && len(p.chunks) < stepChunks; {
		c := readChunk{number: next()}
		data, err := q.chunk(c.number)
		if err == nil {
			c.items, err = splitChunk(nil, data)
		}
		c.damaged = errors.Is(err, codec.ErrDamaged) || errors.Is(err, journal.ErrUndecryptable)
		if err != nil && !c.damaged {
			return err
		}
		p.chunks, size = append(p.chunks, c), size+len(data)
	}
	if len(p.chunks) > 1 && p.chunks[0].number > p.chunks[1].number {
		slices.Reverse(p.chunks)
	}
	p.decode(wanted)
	q.store.journal.Together(func() {
		q.applyErasures(&p)
		if len(p.items) > 0 {
			use(p.items)
		}
		q.remove(&p)
	})
	return nil
}

func (p *part) decode(wanted func(message.Glimpse) bool) {
	decoder := itemDecoder{consents: message.ConsentCache{}}
	for i := range p.chunks {
		c := &p.chunks[i]
		for k := range c.items {
			stored := &c.items[k]
			if wanted != nil && !wanted(stored.Glimpse) {
				continue
			}
			it, err := decoder.decode(stored)
			if err != nil {
				stored.removed, c.damaged = true, true
				continue
			}
			stored.index, p.items = len(p.items), append(p.items, it)
		}
	}
}

// remove takes out of q what is taken, erased or damaged in p.
func (q *Queue) remove(p *part) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range p.chunks {
		c := &p.chunks[i]
		var count, bytes int64
		for k := range c.items {
			stored := &c.items[k]
			stored.removed = stored.removed || stored.index >= 0 && p.items[stored.index].Taken
			if stored.removed {
				count, bytes = count+1, bytes+int64(stored.size)
			}
		}
		if c.damaged {
			q.store.log.Error("a part of a backlog on disk is damaged, and its messages are lost",
				"session", q.head.Session, "group", q.head.Group)
		}
		if count > 0 || c.damaged {
			q.setChunk(c.number, c.rest())
			q.addCounts(-count, -bytes)
		}
		if int(count) == len(c.items) && c.number == q.head.First {
			q.head.First++
		}
	}
	if q.head.Empty() && q.head.Count > 0 {
		q.store.log.Error("messages were missing from a backlog on disk", "count", q.head.Count,
			"session", q.head.Session, "group", q.head.Group)
		q.markChanged()
		q.addCounts(-q.head.Count, -q.head.Bytes)
	}
	if q.head.Count == 0 {
		q.head.First, q.head.Expires = q.head.End, 0
	}
}

// rest returns the chunk without its removed items, or nil if it has no others.
func (c *readChunk) rest() (chunk []byte) {
	for k := range c.items {
		if !c.items[k].removed {
			chunk = append(chunk, c.items[k].data...)
		}
	}
	return chunk
}
