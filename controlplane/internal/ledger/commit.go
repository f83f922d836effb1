package ledger

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostInGroup = 256
	bulkTimeout = 5 * time.Minute
)

// Request asks for one revision.
type Request struct {
	Origin store.Origin
	// Plan checks the request against the state that it would follow, and
	// returns its records, or none if there is nothing to do. It runs under the
	// write lock, perhaps more than once, so it must be quick and change nothing.
	Plan func(*State) ([]store.Record, error)
	// Patient lets the request wait a moment for others to share its commit. A withdrawal never is.
	Patient bool
}

// Outcome is the states on either side of a request: the same if it changed nothing.
type Outcome struct{ Before, After *State }

type job struct {
	Request
	outcome Outcome
	err     error
	done    chan struct{}
}

// Commit returns once the request is stored and in force, in a cluster on every node.
func (l *Ledger) Commit(ctx context.Context, r Request) (Outcome, error) {
	j := &job{Request: r, done: make(chan struct{})}
	started := time.Now()
	if !r.Patient {
		defer precedence.Claim()()
	}
	select {
	case l.queue <- j:
	case <-l.stopped:
		return Outcome{}, policies.Refuse(policies.Unavailable, "the server is stopping; nothing was changed")
	case <-ctx.Done():
		return Outcome{}, policies.Refuse(policies.Unavailable,
			"the request ended before its turn; nothing was changed")
	}
	<-j.done
	// A request that changed nothing waits for the other nodes too, because the change that it repeats may not have
	// reached them yet. Only a start that changed nothing need not wait.
	if l.member != nil && j.err == nil && (r.Origin.Via != store.ViaStartup || j.outcome.Before != j.outcome.After) {
		j.err = l.member.awaitOthers(ctx, j.outcome.After.Revision())
	}
	l.metrics.count(j, time.Since(started))
	return j.outcome, j.err
}

// Preview returns what Commit would, and changes nothing.
func (l *Ledger) Preview(r Request) (Outcome, error) {
	j := &job{Request: r}
	l.plan([]*job{j})
	return j.outcome, j.err
}

func (l *Ledger) commit(ctx context.Context, group []*job) {
	l.mu.Lock()
	defer l.mu.Unlock()
	try := func(group []*job) error {
		err := l.attempt(ctx, group)
		if errors.Is(err, store.ErrMoved) {
			// Another process wrote to the database while this one was cut off. This one has the lock again, so one
			// more attempt is enough.
			err = l.attempt(ctx, group)
		}
		return err
	}
	l.finish(group, try(group), try)
}

// finish answers the jobs of a group whose commit ended with err. If only one of them may be at fault, each is
// tried again on its own.
func (l *Ledger) finish(group []*job, err error, try func([]*job) error) {
	if isOneJobsFault(err) && len(group) > 1 {
		for alone := range slices.Chunk(group, 1) {
			l.finish(alone, try(alone), try)
		}
		return
	}
	if err != nil && !isOneJobsFault(err) {
		l.observe(err)
	}
	for _, j := range group {
		// Even a refusal or a no-op may rest on a change of the group that failed.
		if err != nil {
			j.err = writeRefusal(err)
		}
		close(j.done)
	}
}

func isOneJobsFault(err error) bool {
	return database.CannotHold(err) || errors.Is(err, store.ErrGivenUp)
}

func (l *Ledger) attempt(ctx context.Context, group []*job) error {
	if l.mayBeBehind {
		if err := l.catchUp(ctx); err != nil {
			return err
		}
	}
	from := l.State().Head
	next, entries := l.plan(group)
	if len(entries) == 0 {
		return nil
	}
	limited, cancel := context.WithTimeout(ctx, timeToWrite(entries))
	defer cancel()
	err := l.store.Append(limited, from, entries, next.Snapshot)
	switch {
	case errors.Is(err, store.ErrOutcomeUnknown):
		return l.resolveUnknownCommit(ctx, next.Head, err)
	case err != nil:
		l.mayBeBehind = errors.Is(err, store.ErrMoved)
		return err
	}
	l.observe(nil)
	if err := l.publish(next, entries); err != nil {
		return errors.Join(store.ErrOutcomeUnknown, err)
	}
	return nil
}

// resolveUnknownCommit finds out whether the commit that would have led to head went through.
func (l *Ledger) resolveUnknownCommit(ctx context.Context, head store.Head, unknown error) error {
	l.mayBeBehind = true
	if l.catchUp(ctx) != nil {
		return unknown
	}
	switch now := l.State().Head; {
	case now.Hash == head.Hash:
		return nil
	case now.Revision < head.Revision:
		return errors.New(unknown.Error()) // the same cause, but known not to be stored
	}
	return unknown
}

// plan gives each job its outcome or error. It returns the state after all the jobs, and their entries.
func (l *Ledger) plan(group []*job) (*State, []store.Entry) {
	state := l.State()
	var all []store.Entry
	for _, j := range group {
		j.outcome.Before = state
		j.err = catchPanic(func() error {
			records, err := j.Plan(state)
			if err != nil || len(records) == 0 {
				return err
			}
			l.completePrincipals(state, all, records)
			origin := store.Origin{
				Author: storable(j.Origin.Author), Client: storable(j.Origin.Client), Via: j.Origin.Via,
			}
			entries, err := state.Head.Next(origin, records, time.Now())
			if err != nil {
				return err
			}
			state = state.after(entries)
			if all == nil {
				all = entries // spares an import the copy
			} else {
				all = append(all, entries...)
			}
			return nil
		})
		j.outcome.After = state
	}
	return state, all
}

// completePrincipals fills in what a change to a principal does not name: its first revision, and its old password.
// pending are the entries that are planned and not yet committed.
func (l *Ledger) completePrincipals(state *State, pending []store.Entry, records []store.Record) {
	for i := range records {
		r := &records[i]
		if r.Kind != policies.PutPrincipal {
			continue
		}
		old, exists := state.Principal(r.Principal)
		r.Since = old.Since
		if !exists {
			r.Since = state.Revision() + 1
		}
		if r.NewPassword {
			continue
		}
		r.Secret = ""
		if exists {
			r.Secret = l.latestSecret(r.Principal, pending)
		}
	}
}

func (l *Ledger) latestSecret(principal string, pending []store.Entry) string {
	for i := len(pending) - 1; i >= 0; i-- {
		if r := &pending[i].Record; r.Kind == policies.PutPrincipal && r.Principal == principal {
			return r.Secret
		}
	}
	account, _ := l.Account(principal)
	return account.Hash
}

func timeToWrite(entries []store.Entry) time.Duration {
	total := store.Timeout
	for i := range entries {
		if kind := entries[i].Record.Kind; kind == policies.Clear || kind == policies.Mark {
			return bulkTimeout
		}
		total += time.Millisecond + time.Duration(len(entries[i].Body))*time.Microsecond
	}
	return total
}

func storable(s string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(s, "\x00", "\uFFFD"), "\uFFFD")
}

const notUTF8 = "the Postgres database is not UTF8, and cannot hold a character of this request or of its " +
	"sender's name; move to a UTF8 database with telos backup and telos restore"

// writeRefusal words a failed write for users, without the database's own text.
func writeRefusal(err error) error {
	switch {
	case database.CannotHold(err):
		return policies.Refuse(policies.Invalid, "nothing was changed: %s", notUTF8)
	case errors.Is(err, store.ErrOutcomeUnknown):
		return policies.Refuse(policies.Unavailable,
			"the database did not confirm the change, which may yet come into force; send it again")
	case errors.Is(err, store.ErrGivenUp):
		return policies.Refuse(policies.Unavailable,
			"this node lost touch with the database during the import; nothing was changed, so send it again")
	case diskfull.Caused(err):
		return policies.Refuse(policies.Unavailable,
			"the database's disk is full; nothing was changed, so make room and try again")
	case errors.Is(err, database.ErrInUse):
		return policies.Refuse(policies.Unavailable, "the database is %v; nothing was changed", database.ErrInUse)
	}
	return policies.Refuse(policies.Unavailable, "the database is unavailable or full; nothing was changed, so try "+
		"again later")
}
