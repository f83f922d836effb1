package poller

import "sync/atomic"

// Socket is one socket that a Poller watches. Wake may be called from any goroutine, and the other methods only by
// whoever has its turn.
type Socket struct {
	poller *Poller
	turn   func()
	worker *worker // runs this turn, and has others to run; nil if the turn has a goroutine to itself
	fd     int32
	hungUp atomic.Bool

	// Poller.mu guards these.
	resting bool // it has no turn, and is not queued for one
	again   bool // something has happened since it last rested
}

// notify reports whether the caller must give s a turn. Poller.mu must be held.
func (s *Socket) notify() (begins bool) {
	begins = s.resting
	s.resting, s.again = false, !begins
	return begins
}

// HungUp reports whether the stream has ended behind the bytes that are still to read. No further turn announces that.
func (s *Socket) HungUp() bool { return s.hungUp.Load() }

// Wake gives s a turn although nothing has arrived.
func (s *Socket) Wake() {
	s.poller.mu.Lock()
	defer s.poller.mu.Unlock()
	begins := s.notify()
	if begins {
		go s.turn()
	}
}

// Await ends a turn that has read all there was. The next begins when more arrives, which may be before Await returns.
func (s *Socket) Await() {
	p := s.poller
	p.mu.Lock()
	defer p.mu.Unlock()
	onWorker := s.worker != nil
	s.worker = nil
	switch {
	case !s.again:
		s.resting = true
	case onWorker:
		p.ready = append(p.ready, s)
	default:
		go s.turn()
	}
	s.again = false
}

// Yield ends the turn if other sockets are waiting for theirs, and queues the next one behind them. It reports whether
// it has.
func (s *Socket) Yield() bool {
	p := s.poller
	if s.worker == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.taken == len(p.ready) {
		return false
	}
	s.worker, p.ready = nil, append(p.ready, s)
	return true
}

// Detach gives the rest of this turn a goroutine to itself, so that it may wait without holding up other sockets.
func (s *Socket) Detach() {
	p := s.poller
	if s.worker == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.worker == p.leader {
		p.replaceLeader()
	} else if p.taken < len(p.ready) {
		go p.work(new(worker))
	}
	s.worker = nil
}

// Remove makes this turn the last. Call it before closing the socket.
func (s *Socket) Remove() {
	p := s.poller
	p.kernel.remove(s.fd)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.sockets, s.fd)
}
