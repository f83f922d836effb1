package link

import "github.com/telos-mqtt/telos/broker/internal/poller"

// ErrEmpty is the error of reading a link that takes turns when all that has arrived has been read.
var ErrEmpty error = emptyError{}

// emptyError is a temporary net.Error, which is the one kind that TLS can go on reading after.
type emptyError struct{}

func (emptyError) Error() string   { return "nothing more has arrived" }
func (emptyError) Timeout() bool   { return false }
func (emptyError) Temporary() bool { return true }

// TakeTurns makes Read return ErrEmpty instead of waiting. The reader then calls Await and returns, and p calls turn
// once there is more. TakeTurns reports false if Read goes on waiting, as a WebSocket's must: it cannot resume a read.
//
// The TLS handshake must be over.
func (l *Link) TakeTurns(p *poller.Poller, turn func()) bool {
	if l.goodbye != nil {
		return false
	}
	turns := p.Add(l.socket.raw, turn)
	l.socket.turns.Store(turns)
	return turns != nil
}

// Await ends the reader's turn after ErrEmpty.
func (l *Link) Await() {
	l.socket.emptied = false
	l.socket.turns.Load().Await()
}

// Yield ends the reader's turn if other links are waiting for theirs, and reports whether it has. The next turn
// follows theirs.
func (l *Link) Yield() bool {
	turns := l.socket.turns.Load()
	return turns != nil && turns.Yield()
}

// Detach lets the reader wait, or work for long, without holding up other links.
func (l *Link) Detach() {
	if turns := l.socket.turns.Load(); turns != nil {
		turns.Detach()
	}
}

// EndTurns makes this turn the last, and detaches it. A link that takes turns needs that before Close.
func (l *Link) EndTurns() {
	if turns := l.socket.turns.Load(); turns != nil {
		turns.Detach()
		turns.Remove()
	}
}
