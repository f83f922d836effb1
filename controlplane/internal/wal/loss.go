package wal

import (
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// Loss counts decisions that found no room, with their span in Unix microseconds.
type Loss struct {
	Count       uint64
	From, Until int64
}

// Add widens l by more.
func (l *Loss) Add(more Loss) {
	switch {
	case l.Count == 0:
		*l = more
	case more.Count > 0:
		*l = Loss{l.Count + more.Count, min(l.From, more.From), max(l.Until, more.Until)}
	}
}

// Lose adds to the loss, which outlives the process as frames do.
func (r *Ring) Lose(more Loss) {
	_ = r.guarded(func() { // memory has it all the same
		r.loss.Add(more)
		r.setField(atLostFrom, uint64(r.loss.From))
		r.setField(atLostUntil, uint64(r.loss.Until))
		r.setField(atLost, r.loss.Count)
	})
}

// Lost returns the loss that has not been accounted for.
func (r *Ring) Lost() Loss {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.loss
}

// Accounted returns the position after the last gap that Account has appended, or 0.
func (r *Ring) Accounted() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.accounted
}

// Account appends a gap for the loss, if there is any.
func (r *Ring) Account() error {
	accounted := true
	err := r.guarded(func() {
		if r.loss.Count == 0 {
			return
		}
		frame, _ := NewFrame(nil, []policies.Decision{{
			Kind: logged.KindGap, Verdict: policies.Verdict{Reason: logged.GapOverflow},
			Detail: "the write-ahead log was full, because the database was slow or absent",
			Count:  r.loss.Count, First: time.UnixMicro(r.loss.From), Last: time.UnixMicro(r.loss.Until),
		}})
		r.seal(frame)
		accounted = r.put(frame, r.Size())
		if accounted {
			r.loss, r.accounted = Loss{}, r.Written()
			r.setField(atLost, 0) // a kill just before this counts the loss twice, which is better than not at all
		}
	})
	if err == nil && !accounted {
		return ErrNoRoom
	}
	return err
}
