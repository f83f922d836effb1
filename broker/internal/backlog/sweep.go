package backlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/policies"
)

// mostUnwritten is how far a sweep gets ahead of the disk.
const mostUnwritten = 8 << 20

// sweep steps through all of span.
func (q *Queue) sweep(ctx context.Context, span Span, wanted func(message.Glimpse) bool, use func([]Item)) (err error) {
	for !span.Empty() && err == nil {
		err = errors.Join(q.Step(&span, wanted, use), ctx.Err())
		if err == nil && q.store.Unwritten() > mostUnwritten {
			err = q.store.journal.Wait(q.lastTicket())
		}
	}
	return err
}

func (q *Queue) lastTicket() journal.Ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.ticket
}

// DropExpired removes the items that have expired at now, and shows them to dropped. It reads q only if there may be
// any.
func (q *Queue) DropExpired(ctx context.Context, now time.Time, dropped func([]Item)) error {
	q.mu.Lock()
	if !(message.Glimpse{Expires: q.head.Expires}).Expired(now) {
		q.mu.Unlock()
		return nil
	}
	span, next := q.head.Span, int64(0)
	q.tailOpen, q.head.Expires = false, 0 // from here on it covers what is appended
	q.mu.Unlock()
	err := q.sweep(ctx, span, func(g message.Glimpse) bool {
		expired := g.Expired(now)
		if !expired {
			next = earlier(next, g.Expires)
		}
		return expired
	}, func(items []Item) {
		dropped(items)
		for i := range items {
			items[i].Taken = true
		}
	})
	if err != nil {
		next = now.UnixMicro()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.head.Expires = earlier(q.head.Expires, next)
	q.markChanged()
	return err
}

// erasure is one queue's part of an Erasure.
type erasure struct {
	queue  *Queue
	filter policies.Filter
	span   Span
	count  int // queue.mu guards it
}

// Erasure is the removal of all items under a filter.
type Erasure struct{ parts []*erasure }

// BeginErasure must be called inside journal.Alone. From then on no reader is given an item under filter that is
// queued now. The caller must call Finish.
func (s *Store) BeginErasure(filter policies.Filter) (e Erasure) {
	for _, q := range s.Queues() {
		part := &erasure{queue: q, filter: filter, span: q.Span()}
		q.mu.Lock()
		q.erasures = append(q.erasures, part)
		q.mu.Unlock()
		e.parts = append(e.parts, part)
	}
	return e
}

// Finish reads every queue, and returns how many items were erased. They are off the disk once ticket is durable. If
// it fails, those that it has not reached stay hidden from readers for as long as the process runs.
func (e Erasure) Finish(ctx context.Context) (count int, ticket journal.Ticket, err error) {
	for _, part := range e.parts {
		q := part.queue
		err = q.sweep(ctx, part.span, func(message.Glimpse) bool { return false }, nil)
		if err != nil {
			return count, ticket, err
		}
		q.mu.Lock()
		q.erasures = slices.DeleteFunc(slices.Clone(q.erasures), func(other *erasure) bool { return other == part })
		count, ticket = count+part.count, max(ticket, q.ticket)
		q.mu.Unlock()
	}
	return count, ticket, nil
}

// applyErasures marks the items of p that are being erased as removed, and keeps them from the reader.
func (q *Queue) applyErasures(p *part) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.erasures) == 0 {
		return
	}
	var kept []Item
	for _, c := range p.chunks {
		for k := range c.items {
			stored := &c.items[k]
			by := slices.IndexFunc(q.erasures, func(e *erasure) bool {
				return c.number < e.span.End && e.filter.Matches(stored.Topic)
			})
			switch {
			case by >= 0:
				q.erasures[by].count++
				stored.removed, stored.index = true, -1
			case stored.index >= 0:
				kept = append(kept, p.items[stored.index])
				stored.index = len(kept) - 1
			}
		}
	}
	p.items = kept
}
