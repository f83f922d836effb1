package engine

import (
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/policies"
)

// scrubPatience is how long an erasure waits for the file to be overwritten. It is short enough for a node to answer
// the call of another in time.
const scrubPatience = 4 * time.Second

// Erase drops the retained, queued, unacknowledged and will messages under filter, on this node. When it returns, no
// write of one will start, and the Recorder has every delivery that was made. The messages cannot be read from the
// disk either, unless the result says that they are still being overwritten.
func (e *Engine) Erase(filter policies.Filter) (policies.Erased, error) {
	erased, err := e.DeleteMessages(filter)
	awaitScrub := e.StartScrub()
	if err == nil {
		erased.Overwriting = !awaitScrub()
	}
	return erased, err
}

// StartScrub has all deleted messages overwritten on disk, since those that were delivered or replaced earlier may be
// under an erased filter too. It returns a function that waits for that, and reports whether it was done in time.
func (e *Engine) StartScrub() (await func() bool) {
	done, late := e.Store.Scrub(), time.After(scrubPatience)
	return func() bool {
		select {
		case <-done:
		case <-late:
		}
		select {
		case <-done:
			return true
		default:
			return false
		}
	}
}

// DeleteMessages is Erase without overwriting.
func (e *Engine) DeleteMessages(filter policies.Filter) (erased policies.Erased, err error) {
	var (
		ticket journal.Ticket
		due    Wakeups
		onDisk backlog.Erasure
	)
	// Wills and shared messages change places only inside Together, so none can slip past a search inside Alone.
	e.Store.Alone(func() {
		erased, ticket = e.deleteEverywhere(filter, &due)
		onDisk = e.Backlogs.BeginErasure(filter)
	})
	due.Flush()
	e.Gate.AwaitWriters()
	count, backlogTicket, err := onDisk.Finish(e.running)
	erased.Queued += count
	e.Stats.Dropped[stats.Erased].Add(uint64(count))
	if err == nil {
		err = e.Store.Wait(max(ticket, backlogTicket))
	}
	if err != nil {
		return erased, policies.Refuse(policies.Unavailable,
			"the messages will not be sent, but %s; erase again once it can", sessionstore.ErrCannotStore.Reason)
	}
	return erased, nil
}

func (e *Engine) deleteEverywhere(
	filter policies.Filter, due *Wakeups,
) (erased policies.Erased, ticket journal.Ticket) {
	erased.Retained, ticket = e.retained.Erase(filter)
	for _, s := range e.registry.all() {
		s.locked(func() {
			if s.will != nil && filter.Matches(s.will.Topic) {
				s.will = nil
				erased.Wills++
				ticket = max(ticket, s.save())
			}
			if s.arrival != nil {
				s.arrival.erased = append(s.arrival.erased, filter)
			}
			count := s.erase(filter)
			if count > 0 {
				erased.Queued += count
				ticket = max(ticket, s.save())
				due.add(s)
			}
		})
	}
	outgoing, outgoingTicket := e.cluster.EraseOutgoing(filter)
	erased.Queued += outgoing
	return erased, max(ticket, outgoingTicket)
}

// erase removes the messages under filter from the outbox, and returns how many there were.
func (s *session) erase(filter policies.Filter) int {
	matches := func(e *entry) bool { return e.firstSub != nil && filter.Matches(e.message.Topic()) }
	count := s.discard(stats.Erased, matches)
	s.orphans = slices.DeleteFunc(s.orphans, func(e entry) bool {
		if !matches(&e) {
			return false
		}
		count++
		if e.stored {
			s.removeFromDisk(&e)
		}
		s.dropEntry(stats.Erased, &e)
		return true
	})
	for i := range s.outbox.inflight.count {
		e := s.outbox.inflight.at(i)
		if e.state == finished || !matches(e) {
			continue
		}
		count++
		// If the client is there to finish the handshake, the handshake goes on without the data.
		if e.state == sent && (!e.inWindow || s.connection == nil) {
			s.abandon(e)
		} else {
			s.blank(e)
		}
	}
	s.outbox.trim()
	return count
}

// blank takes the message out of an entry whose handshake is under way. Such an entry is never sent again.
func (s *session) blank(e *entry) {
	s.forget(e)
	e.message, e.firstSub, e.moreSubs, e.retained = message.NewBlank(), nil, nil, false
	s.countEntry(e, 1)
	if e.stored {
		e.ticket = s.addToDisk(e)
	}
}
