package retained

import (
	"sync"

	"github.com/telos-mqtt/telos/broker/internal/message"
)

// entryBytes is what one place in an outbox takes.
const entryBytes = 64

// Loans counts the retained messages that wait in outboxes because of a SUBSCRIBE. They share their memory with the
// Store and with each other, so they are bounded here, each message once, and not by the limits on queues. The zero
// Loans is empty, and its methods may be called from any goroutine.
type Loans struct {
	mu      sync.Mutex // guards the fields below
	holders map[*message.Message]int
	bytes   int
}

// BytesWith returns the memory that all loans would keep in use, if messages were added.
func (l *Loans) BytesWith(messages []*message.Message) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	bytes := l.bytes + entryBytes*len(messages)
	for _, m := range messages {
		if l.holders[m] == 0 {
			bytes += m.Size()
		}
	}
	return bytes
}

// Count adds an outbox that holds m, or with a change of -1 removes one.
func (l *Loans) Count(m *message.Message, change int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holders == nil {
		l.holders = map[*message.Message]int{}
	}
	before := l.holders[m]
	l.holders[m] = before + change
	l.bytes += change * entryBytes
	if before == 0 || before+change == 0 {
		l.bytes += change * m.Size()
	}
	if before+change == 0 {
		delete(l.holders, m)
	}
	if l.bytes == 0 {
		l.holders = nil // a map never shrinks
	}
}
