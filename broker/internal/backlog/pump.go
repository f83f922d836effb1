package backlog

import "sync"

// Pump sees to it that a queue has at most one goroutine reading it, and none while there is nothing to do.
// The zero Pump is at rest.
type Pump struct {
	mu      sync.Mutex // guards the fields below
	running bool
	blocked bool // the last run ended because nobody had room, so further items are no reason for another
	// These say what has happened since the present run began.
	grown, unblocked bool
}

// Grown says that the queue has a new item. If it returns true, the caller must have Run called.
func (p *Pump) Grown() (start bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.grown = true
	start = !p.running && !p.blocked
	p.running = p.running || start
	return start
}

// Unblock says that somebody has room. If it returns true, the caller must have Run called.
func (p *Pump) Unblock() (start bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	start = !p.running
	p.unblocked, p.running = true, true
	return start
}

// Run calls read until nothing has happened during a call that could make another useful.
func (p *Pump) Run(read func() (blocked bool)) {
	p.mu.Lock()
	for p.running {
		p.grown, p.unblocked = false, false
		p.mu.Unlock()
		blocked := read()
		p.mu.Lock()
		p.blocked, p.running = blocked, p.unblocked || p.grown && !blocked
	}
	p.mu.Unlock()
}
