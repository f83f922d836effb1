package engine

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

// sessionBacklog is the part of a persistent session's queue that is on disk only. It comes behind the outbox. A
// message gets its packet identifier when it moves into the outbox, and is decided when it leaves that, like any other.
type sessionBacklog struct {
	queue *backlog.Queue
	pump  backlog.Pump
}

// backlogQueue is nil if the session has never had a backlog.
func (s *session) backlogQueue() *backlog.Queue {
	if s.backlog == nil {
		return nil
	}
	return s.backlog.queue
}

func (s *session) openBacklog() *backlog.Queue {
	if s.backlog == nil {
		s.backlog = &sessionBacklog{queue: s.engine.Backlogs.New(backlog.Owner{Session: s.number})}
	}
	return s.backlog.queue
}

// addToBacklog returns the ticket that e's publisher must wait for.
func (s *session) addToBacklog(e *entry, d *Dispatch) journal.Ticket {
	ticket := s.openBacklog().Append(backlog.Item{
		Message: e.message, Entry: e.record(&recordRoom{}), Purpose: s.recipient.PurposeOf(e.firstSub, &d.View),
	})
	if e.qos == 0 {
		return 0
	}
	return ticket
}

// mayHaveBacklog reports whether messages may be waiting on disk for the session, or for one of its groups.
func (s *session) mayHaveBacklog() bool {
	return s.backlogQueue().Bytes() > 0 || len(s.groups) > 0 && s.engine.Backlogs.Bytes() > 0
}

// askForMore has the backlogs read if the outbox is running low. The disk is read in the background, so that neither
// a publisher nor a withdrawal ever waits for it.
func (s *session) askForMore() {
	if !s.mayHaveBacklog() || !s.runsLow() {
		return
	}
	s.wakeBacklog()
	for g := range s.groups {
		if g.hasUnread() {
			s.engine.wakeGroup(g)
		}
	}
}

func (s *session) wakeBacklog() {
	b := s.backlog
	if s.backlogQueue().Bytes() > 0 && b.pump.Unblock() {
		s.engine.background(func() { b.pump.Run(func() bool { return s.readBacklog(b.queue) }) })
	}
}

// readBacklog fills the outbox from the backlog. Once the session has ended, it empties the backlog instead. It takes
// s.mu.
func (s *session) readBacklog(q *backlog.Queue) (blocked bool) {
	for s.engine.running.Err() == nil && !blocked {
		s.locked(func() { blocked = !s.ended && !s.runsLow() })
		span := q.Span()
		if blocked || span.Empty() {
			break
		}
		var due Wakeups
		err := q.Step(&span, nil, func(items []backlog.Item) {
			s.locked(func() {
				s.takeFromBacklog(items)
				blocked = !items[0].Taken
				if !blocked {
					due.add(s)
				}
			})
		})
		due.Flush()
		blocked = blocked || err != nil
	}
	return blocked
}

func (s *session) takeFromBacklog(items []backlog.Item) {
	for i := range items {
		it := &items[i]
		switch {
		case s.ended && s.livesElsewhere():
		case s.ended:
			s.countDrop(stats.SessionEnded, it.Message, it.Purpose)
		case s.connection == nil || !s.takesMore(it.Message.Size()):
			return
		default:
			e := s.entryFrom(0, it.Message, it.Entry)
			e.stored = false
			s.enqueue(&e)
		}
		it.Taken = true
	}
}

// dropExpiredFromBacklogs frees the disk that expired messages take. That means reading each backlog that has one, so
// it rests for far longer than it has worked.
func (e *Engine) dropExpiredFromBacklogs() {
	const restFactor = 20
	if e.Backlogs.Bytes() == 0 {
		return
	}
	now := time.Now()
	for _, s := range e.registry.all() {
		var q *backlog.Queue
		s.locked(func() { q = s.backlogQueue() })
		if q.Bytes() == 0 {
			continue
		}
		_ = q.DropExpired(e.running, now, func(items []backlog.Item) { // it is tried again
			s.locked(func() {
				for _, it := range items {
					s.countDrop(stats.Expired, it.Message, it.Purpose)
				}
			})
		})
	}
	for _, g := range e.groupsWithBacklog() {
		_ = g.backlogQueue().DropExpired(e.running, now, func(items []backlog.Item) { // likewise
			for _, it := range items {
				e.CountGroupDrop(stats.Expired, it.Message, g.Key)
			}
		})
	}
	select {
	case <-e.running.Done():
	case <-time.After(restFactor * time.Since(now)):
	}
}
