package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Result is what a run saw. Rate and latency cover the measured period; the
// counts of faults cover the whole run.
type Result struct {
	Elapsed    time.Duration
	Deliveries uint64
	Latency    *Histogram // from the publisher's write to the subscriber's read

	Published      uint64
	Lost           uint64 // owed to a subscriber and never delivered
	Duplicated     uint64
	OutOfOrder     uint64 // delivered after a later message of the same publisher
	Wrong          uint64 // delivered to a client that must not have it, or altered
	Unacknowledged uint64 // published above QoS 0 and never acknowledged
}

// Rate returns deliveries a second.
func (r Result) Rate() float64 { return float64(r.Deliveries) / r.Elapsed.Seconds() }

// Faults returns how many messages did not go as they should have.
func (r Result) Faults() uint64 {
	return r.Lost + r.Duplicated + r.OutOfOrder + r.Wrong + r.Unacknowledged
}

type run struct {
	Config
	began  time.Time
	filler []byte // a payload without its stamp
	cancel context.CancelCauseFunc

	publishers  []*publisher
	subscribers []*subscriber
	readers     sync.WaitGroup

	publishing, measuring atomic.Bool
	wrong                 atomic.Uint64
}

// Run connects, warms up, measures, waits for what is in flight and disconnects.
func Run(ctx context.Context, c Config) (Result, error) {
	if err := c.Check(); err != nil {
		return Result{}, err
	}
	c.Patience = cmp.Or(c.Patience, 5*time.Second)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	r := &run{Config: c, began: time.Now(), filler: make([]byte, c.Payload), cancel: cancel}
	for i := range r.filler {
		r.filler[i] = 'a' + byte(i%26)
	}

	var result Result
	err := r.connect(ctx)
	if err == nil {
		result, err = r.drive(ctx)
	}
	cancel(nil)
	if err := errors.Join(err, r.disconnect(context.WithoutCancel(ctx))); err != nil {
		return Result{}, err
	}
	r.account(&result)
	return result, nil
}

func (r *run) now() int64 { return int64(time.Since(r.began)) }

func (r *run) fail(err error) {
	r.cancel(fmt.Errorf("a connection to the broker ended during the run: %w", err))
}

func (r *run) drive(ctx context.Context) (Result, error) {
	r.publishing.Store(true)
	defer r.publishing.Store(false)
	for _, p := range r.publishers {
		p.lastMoved = time.Now()
		p.wake()
	}
	if _, err := r.phase(ctx, r.Warmup); err != nil {
		return Result{}, err
	}

	r.mark(true)
	result, err := r.phase(ctx, r.Duration)
	r.mark(false)
	if err != nil {
		return Result{}, err
	}

	r.publishing.Store(false)
	if err := r.drain(ctx); err != nil {
		return Result{}, err
	}
	return result, r.ping(ctx)
}

func (r *run) mark(measuring bool) {
	if r.Mark != nil {
		r.Mark()
	}
	r.measuring.Store(measuring)
}

// phase lets the load run for d and returns what was delivered meanwhile.
func (r *run) phase(ctx context.Context, d time.Duration) (Result, error) {
	start, before := time.Now(), r.delivered()
	end, tick := time.After(d), time.Tick(min(r.Patience/2, 250*time.Millisecond))
	for {
		select {
		case <-ctx.Done():
			return Result{}, context.Cause(ctx)
		case <-end:
			return Result{Deliveries: r.delivered() - before, Elapsed: time.Since(start)}, nil
		case now := <-tick:
			for _, p := range r.publishers {
				p.watch(now)
			}
			if r.Progress != nil {
				r.Progress(Progress{r.measuring.Load(), time.Since(start), r.delivered() - before})
			}
		}
	}
}

// drain waits until nothing is outstanding, or nothing has moved for too long.
func (r *run) drain(ctx context.Context) error {
	var last uint64
	for moved, tick := time.Now(), time.Tick(5*time.Millisecond); time.Since(moved) < r.Patience; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-tick:
		}
		_, undelivered, unacknowledged := r.outstanding()
		switch left := undelivered + unacknowledged; {
		case left == 0 && r.quiet():
			return nil
		case left != last:
			last, moved = left, time.Now()
		}
	}
	return nil
}

// quiet reports whether every publisher has finished writing and is owed nothing.
func (r *run) quiet() bool {
	for _, p := range r.publishers {
		if !p.writing.TryLock() {
			return false
		}
		p.writing.Unlock()
	}
	_, undelivered, unacknowledged := r.outstanding()
	return undelivered+unacknowledged == 0
}

// ping sends a marker behind all else on each subscriber's connection, so that
// a message which should never have been written there is seen.
func (r *run) ping(ctx context.Context) error {
	for _, s := range r.subscribers {
		if _, err := s.conn.Write([]byte{pingreq, 0}); err != nil {
			r.fail(err)
		}
	}
	timeout := time.After(answerTimeout)
	for _, s := range r.subscribers {
		select {
		case <-s.pong:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-timeout:
			return errors.New("the broker stopped answering")
		}
	}
	return nil
}

func (r *run) delivered() (total uint64) {
	for _, s := range r.subscribers {
		total += s.delivered.Load()
	}
	return total
}

func (r *run) outstanding() (published, undelivered, unacknowledged uint64) {
	delivered := r.delivered() // first, so that it cannot exceed what is owed
	for _, p := range r.publishers {
		sent := p.sent.Load()
		published += sent
		if r.QoS > 0 {
			unacknowledged += sent - min(p.acked.Load(), sent)
		}
	}
	return published, published*uint64(r.Subscribers) - delivered, unacknowledged
}

func (r *run) account(result *Result) {
	result.Published, result.Lost, result.Unacknowledged = r.outstanding()
	result.Wrong, result.Latency = r.wrong.Load(), new(Histogram)
	for _, s := range r.subscribers {
		result.Duplicated += s.duplicated
		result.OutOfOrder += s.outOfOrder
		result.Latency.Merge(&s.latency)
	}
}
