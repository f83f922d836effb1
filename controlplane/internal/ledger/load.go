package ledger

import (
	"context"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// load reads the current state from a database in which nothing moves meanwhile.
func (l *Ledger) load(ctx context.Context, from store.Reader, shared bool) (*State, error) {
	head, err := from.Latest(ctx)
	if err == nil && !shared {
		head, err = l.store.Head(ctx, true) // the last process may have left a commit under way
	}
	if err != nil {
		return nil, err
	}
	s := &State{
		Snapshot: policies.NewSnapshot(l.options), Rules: &Rules{}, SetVia: map[string]store.Via{},
		Tokens: map[string]store.Record{},
	}
	for _, q := range []store.Query{{Kind: policies.SetPolicy, NewestFirst: true, Limit: 1},
		{Kind: policies.SetSetting}} {
		err := from.Entries(ctx, q, func(e store.Entry) bool {
			s = s.after([]store.Entry{e})
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	builder := s.Builder()
	err = inBackground(builder.Add, func(add func(*policies.Change)) error {
		return l.loadObjects(ctx, from, head, s.Tokens, add)
	})
	s.Snapshot, s.Head = builder.Snapshot(head.Revision), head
	return s, err
}

func (l *Ledger) loadObjects(
	ctx context.Context, from store.Reader, head store.Head, tokens map[string]store.Record, add func(*policies.Change),
) error {
	unsettled, err := from.Unsettled(ctx)
	if err != nil {
		return err
	}
	var c policies.Change
	for _, stateKind := range []store.StateKind{store.Reservations, store.Withdrawals, store.Presubscriptions,
		store.Principals, store.Tokens} {
		err := from.State(ctx, stateKind, func(r store.Record) {
			c = r.Change
			switch stateKind {
			case store.Tokens:
				tokens[r.Key] = r
			case store.Principals:
				l.accounts.apply(&r)
				c.Revision = r.Since
			default:
			}
			add(&c)
		})
		if err != nil {
			return err
		}
	}
	if unsettled.Revision == 0 {
		return nil
	}
	return from.Entries(ctx, store.Query{Beyond: unsettled, Until: head.Revision}, func(e store.Entry) bool {
		c = e.Record.Change
		if c.Kind == policies.Reserve || c.Kind == policies.Unreserve {
			add(&c)
		}
		return true
	})
}

// inBackground passes what read adds to apply, on another goroutine, so that reading and applying each have a core.
func inBackground(apply func(*policies.Change), read func(add func(*policies.Change)) error) error {
	const chunks, chunkSize = 4, 512
	full, free := make(chan []policies.Change, chunks), make(chan []policies.Change, chunks)
	for range chunks - 1 {
		free <- nil
	}
	applied := make(chan struct{})
	go func() {
		defer close(applied)
		for chunk := range full {
			for i := range chunk {
				apply(&chunk[i])
			}
			free <- chunk[:0]
		}
	}()
	var chunk []policies.Change
	err := read(func(c *policies.Change) {
		chunk = append(chunk, *c)
		if len(chunk) == chunkSize {
			full <- chunk
			chunk = <-free
		}
	})
	full <- chunk
	close(full)
	<-applied
	return err
}
