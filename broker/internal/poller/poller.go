package poller

import (
	"runtime"
	"sync"
	"syscall"
	"time"
)

const (
	// stallTime is how often the timer looks whether the leader has got through its sockets.
	stallTime = 5 * time.Millisecond
	// turnsPerHelper is how many turns make it worth waking another core.
	turnsPerHelper = 32
)

// Poller gives sockets their turns. Its methods may be called from any goroutine.
type Poller struct {
	kernel *kernelQueue // nil if the system has none
	cores  int

	mu      sync.Mutex // guards the fields below, and the state of each Socket
	sockets map[int32]*Socket
	ready   []*Socket // ready[taken:] wait for their turns
	taken   int
	leader  *worker
	polling bool // the leader is asking the kernel, or waiting for it
	moved   bool // the leader has had an answer since the timer last looked
	timer   *time.Timer
	timing  bool
}

// worker is one goroutine that runs turns. It has a size so that each has an address of its own.
type worker struct{ _ byte }

// event says that a socket may have something to read.
type event struct {
	fd     int32
	hungUp bool
}

// New returns a Poller, which must be closed.
func New() (*Poller, error) {
	kernel, err := newKernelQueue()
	if err != nil {
		return nil, err
	}
	p := &Poller{kernel: kernel, cores: runtime.GOMAXPROCS(0), sockets: map[int32]*Socket{}}
	if kernel != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.timer, p.timing = time.AfterFunc(stallTime, p.checkLeader), true
		p.replaceLeader()
	}
	return p, nil
}

// Close ends the Poller's goroutines. Every Socket must have been removed.
func (p *Poller) Close() {
	if p.kernel != nil {
		p.kernel.close()
	}
}

// Add begins to watch conn. The caller has the socket's first turn, and turn is called for each later one. Add
// returns nil if conn cannot be watched.
func (p *Poller) Add(conn syscall.RawConn, turn func()) *Socket {
	if p.kernel == nil {
		return nil
	}
	s := &Socket{poller: p, turn: turn}
	var refused error
	err := conn.Control(func(fd uintptr) {
		s.fd = int32(fd)
		p.mu.Lock()
		p.sockets[s.fd] = s
		p.mu.Unlock()
		refused = p.kernel.add(s.fd)
		if refused != nil {
			s.Remove()
		}
	})
	if err != nil || refused != nil {
		return nil
	}
	return s
}

// replaceLeader leaves the present leader to finish its turn as a helper. p.mu must be held.
func (p *Poller) replaceLeader() {
	p.leader = new(worker)
	go p.work(p.leader)
}

// work runs turns until none is left. The leader then asks for more.
func (p *Poller) work(w *worker) {
	for {
		p.mu.Lock()
		s := p.take()
		polls := s == nil && p.leader == w
		if polls {
			p.polling = true
		}
		p.mu.Unlock()
		if s != nil {
			s.worker = w
			s.turn()
			continue
		}
		if !polls {
			return
		}
		events, open := p.kernel.wait()
		if !open {
			return
		}
		p.queue(events)
	}
}

// take returns the socket whose turn is next, or nil. p.mu must be held.
func (p *Poller) take() *Socket {
	if p.taken == len(p.ready) {
		p.ready, p.taken = p.ready[:0], 0
		return nil
	}
	s := p.ready[p.taken]
	p.ready[p.taken] = nil
	p.taken++
	return s
}

func (p *Poller) queue(events []event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range events {
		// An event for a socket that has been removed can reach the next one with its number. That does no harm.
		s := p.sockets[e.fd]
		if s == nil {
			continue
		}
		if e.hungUp {
			s.hungUp.Store(true)
		}
		begins := s.notify()
		if begins {
			p.ready = append(p.ready, s)
		}
	}
	for range min((len(p.ready)-p.taken)/turnsPerHelper, p.cores-1) {
		go p.work(new(worker))
	}
	p.polling, p.moved = false, true
	if !p.timing {
		p.timing = true
		p.timer.Reset(stallTime)
	}
}

// checkLeader frees the other sockets from a leader that is held up. Any of their turns could be held up in the same
// way, so each gets a goroutine. The timer rests while the leader does.
func (p *Poller) checkLeader() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.moved && p.polling {
		p.timing = false
		return
	}
	if !p.moved {
		for s := p.take(); s != nil; s = p.take() {
			go s.turn()
		}
		p.replaceLeader()
	}
	p.moved = false
	p.timer.Reset(stallTime)
}
