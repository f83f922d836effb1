package engine

import (
	"math"
	"path/filepath"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// This file says where a message waits, and whether there is room for it. A clean session's messages wait in memory. A
// persistent session keeps the next few there, and the rest in a backlog on disk.

const (
	// queueStep is the step in which an outbox's size is added to the total of all outboxes. The shared counter is
	// therefore touched only when a client is behind, and an outbox smaller than one step does not count.
	queueStep = 16 << 10
	// shortQueue is how much may wait in memory before a backlog begins. As the totals fill, longer queues are refused
	// first, so that stalled subscribers cannot starve those who keep up.
	shortQueue = 1 << 20
	// diskReserve is what backlogs leave free on the disk, for the decision log and all else.
	diskReserve = 1 << 30
	// mostUnwritten is how far backlogs get ahead of the disk before their publishers have to wait.
	mostUnwritten = 32 << 20
)

type place byte

const (
	nowhere place = iota
	inMemory
	inBacklog
)

// placeFor says where a new message goes. group is nil unless it is for a shared subscription. The limits may be
// passed by slack bytes.
func (s *session) placeFor(size int, qos byte, group *Group, slack int) place {
	e, backlogBytes := s.engine, s.backlogQueue().Bytes()
	// While there is a backlog, a message at QoS 0 joins it too, so that it overtakes none.
	behind := backlogBytes > 0 || s.arrival != nil
	switch {
	case !s.durable || qos == 0 && (group != nil || !behind):
		return placeIf(s.hasRoom(size, slack), inMemory)
	case group != nil:
		direct := s.connection != nil && !group.hasUnread() && s.takesMore(size)
		if direct && e.backlogHasRoom(s.outbox.bytes, size, 0) {
			return inMemory
		}
		return placeIf(e.backlogHasRoom(group.backlogQueue().Bytes(), size, slack), inBacklog)
	case !e.backlogHasRoom(s.outbox.bytes+backlogBytes, size, slack):
		return nowhere
	case !behind && s.takesMore(size):
		return inMemory
	default:
		// Nothing slows a publisher at QoS 0, so its messages would pile up behind a slow disk.
		return placeIf(qos > 0 || e.Backlogs.Unwritten() < 2*mostUnwritten, inBacklog)
	}
}

func placeIf(fits bool, where place) place {
	if fits {
		return where
	}
	return nowhere
}

// hasRoom says whether size more bytes fit into memory. An empty outbox takes any one message.
func (s *session) hasRoom(size, slack int) bool {
	limits, after := &s.engine.Limits, s.outbox.bytes+size
	if s.outbox.bytes == 0 || after <= min(queueStep, limits.QueueBytes) {
		return true
	}
	all := int(s.engine.Stats.QueuedBytes.Load()) + size
	return after-slack <= limits.QueueBytes && all-slack <= shareOf(limits.TotalQueueBytes, after)
}

// shareOf returns how far a total may be filled by a queue of the given size.
func shareOf(total, queue int) int {
	if queue > shortQueue {
		return total - total/8
	}
	return total
}

// backlogHasRoom is hasRoom for a queue that may use the disk, and that has held bytes there and in memory.
func (e *Engine) backlogHasRoom(held, size, slack int) bool {
	limits, after := &e.Limits, held+size
	if held == 0 || after <= min(queueStep, limits.BacklogBytes) {
		return true
	}
	all := int(e.Stats.QueuedBytes.Load()+e.Backlogs.Bytes()) + size
	switch {
	case after-slack > limits.BacklogBytes || all-slack > shareOf(limits.TotalBacklogBytes, after):
		return false
	case after <= limits.QueueBytes && all <= limits.TotalQueueBytes:
		return true // even on a small disk, a persistent session gets as much as a clean one
	case after <= shortQueue:
		slack += diskReserve / 2
	}
	return int64(size-slack) <= e.diskRoom.Load()
}

// measureDisk works out how much more backlogs may write.
func (e *Engine) measureDisk() {
	room := int64(math.MaxInt64)
	if e.Backlogs.Bytes() > 0 {
		free, known := diskfull.FreeBytes(filepath.Dir(e.File))
		if known {
			room = free + e.Store.Unused() - e.Backlogs.Unwritten() - diskReserve
		}
	}
	e.diskRoom.Store(room)
}

// mostWaiting is how much may wait in one outbox before a backlog begins. It is less once many clients are behind.
func (e *Engine) mostWaiting() int {
	if int(e.Stats.QueuedBytes.Load()) > e.Limits.TotalQueueBytes/8 {
		return queueStep
	}
	return shortQueue
}

// takesMore says whether a message that could wait on disk should wait in memory.
func (s *session) takesMore(size int) bool {
	after := s.outbox.waitingBytes + size
	return (s.outbox.waiting.count == 0 || after <= queueStep || after <= s.engine.mostWaiting()) && s.hasRoom(size, 0)
}

// runsLow says whether it is time to read from a backlog for this session.
func (s *session) runsLow() bool {
	return s.connection != nil && s.outbox.waitingBytes <= s.engine.mostWaiting()/2 && !s.engine.Draining()
}

// checkRoomForRetained refuses a SUBSCRIBE whose retained messages could not all be sent.
func (s *session) checkRoomForRetained(messages []*message.Message) *wire.Error {
	const mostRepeats, always = 4, 1 << 16
	if len(messages) == 0 {
		return nil
	}
	e, held := s.engine, s.backlogQueue().Bytes()
	var fits bool
	if held > 0 {
		size := 0
		for _, m := range messages {
			size += m.Size()
		}
		fits = e.backlogHasRoom(held, size, min(e.Limits.RetainedBytes, diskReserve/2)+OverflowSlack)
	} else {
		fits = s.outbox.retained+len(messages) <= mostRepeats*int(e.Stats.Retained.Load())+always &&
			e.loans.BytesWith(messages)-e.Limits.RetainedBytes <= max(e.Limits.TotalQueueBytes, OverflowSlack)
	}
	if !fits {
		return wire.Errorf(wire.QuotaExceeded, "too many messages are waiting to be sent for this filter's %d "+
			"retained messages to join them; subscribe again later", len(messages))
	}
	return nil
}

// placeForRetained is placeFor once checkRoomForRetained has passed. Behind a backlog, a retained message must wait its
// turn, or the client would be left with an older one.
func (s *session) placeForRetained() place {
	if s.backlogQueue().Bytes() > 0 {
		return inBacklog
	}
	return inMemory
}

// addBytes changes the size of the outbox, and of the total.
func (s *session) addBytes(size int) {
	o := &s.outbox
	o.bytes += size
	wholeSteps := o.bytes / queueStep * queueStep
	if wholeSteps != o.bytesInTotal {
		s.engine.Stats.QueuedBytes.Add(int64(wholeSteps - o.bytesInTotal))
		o.bytesInTotal = wholeSteps
	}
}

// countEntry adds the memory that e takes, or with a change of -1 removes it.
func (s *session) countEntry(e *entry, change int) {
	if e.retained {
		s.outbox.retained += change
		s.engine.loans.Count(e.message, change)
	} else {
		s.addBytes(change * e.message.Size())
	}
}
