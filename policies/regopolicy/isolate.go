package regopolicy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// OPA cannot bound its own memory, and checks for a deadline neither inside
// most built-in functions nor while it compiles. Only a process can be held to
// a limit and stopped at any point, so users' Rego runs in one.

// After these a worker that has not answered is killed.
const (
	compileDeadline = 30 * time.Second
	testDeadline    = 2 * time.Minute
	ruleDeadline    = 3 * ruleTimeout
)

// Worker is a process with limited memory that runs ServeWorker.
type Worker interface {
	io.ReadWriter
	// Kill ends the process, which fails any Read or Write, and may be called
	// more than once. If a limit had ended it already, the result says which.
	Kill() (limit string)
}

// isolation has a lane for each kind of work, so that neither an upload nor an
// audit delays a reservation. There are never more workers than lanes.
type isolation struct {
	uploads lane
	rules   map[string]lane
}

var isolated atomic.Pointer[isolation]

// Isolate makes this package run all users' Rego in workers from launch. Call it
// once, before Compile. Without it Rego runs in the caller's process, under
// deadlines but with no bound on memory.
func Isolate(launch func() (Worker, error)) {
	isolated.Store(&isolation{newLane(launch), map[string]lane{
		ruleRefuse: newLane(launch), ruleFindings: newLane(launch),
	}})
}

// lane holds one session. Whoever takes the session out of the lane is its only user until they put it back.
type lane chan *session

func newLane(launch func() (Worker, error)) lane {
	l := make(lane, 1)
	l <- &session{launch: launch}
	return l
}

func (l lane) with(ctx context.Context, use func(*session) (answer, error)) (answer, error) {
	select {
	case s := <-l:
		defer func() { l <- s }()
		return use(s)
	case <-ctx.Done():
		return answer{}, ctx.Err()
	}
}

// once gives a request a worker of its own.
func (i *isolation) once(ctx context.Context, req request) (answer, error) {
	deadline := compileDeadline
	if req.Op == opTest {
		deadline = testDeadline
	}
	return i.uploads.with(ctx, func(s *session) (answer, error) {
		defer s.end()
		return s.ask(ctx, req, deadline)
	})
}

// rule evaluates refuse or findings in a worker that stays for the next time.
func (i *isolation) rule(ctx context.Context, req request, modules map[string]string) (answer, error) {
	return i.rules[req.Op].with(ctx, func(s *session) (answer, error) {
		// A caller that gives up does not cost the next one its worker.
		ctx := context.WithoutCancel(ctx)
		if s.worker != nil {
			// If the worker was killed from outside while it was idle, another takes over.
			if a, err := s.ask(ctx, req, ruleDeadline); err == nil && !a.NotLoaded {
				return a, nil
			}
		}
		if a, err := s.ask(ctx, request{Op: opLoad, ID: req.ID, Modules: modules}, compileDeadline); err != nil ||
			len(a.Problems) > 0 {
			return a, err
		}
		return s.ask(ctx, req, ruleDeadline)
	})
}

// session talks to one worker at a time, and starts it when it is needed.
type session struct {
	launch  func() (Worker, error)
	worker  Worker
	answers *json.Decoder
}

func (s *session) end() (limit string) {
	if s.worker != nil {
		limit, s.worker = s.worker.Kill(), nil
	}
	return limit
}

// ask returns the worker's answer. A passed limit is a Problem in it; an error is not the policy's fault.
func (s *session) ask(ctx context.Context, req request, deadline time.Duration) (answer, error) {
	if s.worker == nil {
		worker, err := s.launch()
		if err != nil {
			return answer{}, fmt.Errorf("starting the process that runs Rego: %w", err)
		}
		s.worker, s.answers = worker, json.NewDecoder(worker)
	}
	limited, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	worker := s.worker
	spare := context.AfterFunc(limited, func() { worker.Kill() })
	a, place, err := s.exchange(req)
	if spare() && err == nil {
		return a, nil
	}
	switch limit := s.end(); {
	case ctx.Err() != nil:
		return answer{}, ctx.Err()
	case limit != "":
		place.Message = "the policy passed " + limit
	case errors.Is(limited.Err(), context.DeadlineExceeded):
		place.Message = fmt.Sprintf("the policy %v: the limit is %v", errTooSlow, deadline)
	default:
		return answer{}, fmt.Errorf("the process that runs Rego ended: %w", err)
	}
	return answer{Problems: []Problem{place}}, nil
}

// exchange also returns the last line of the policy that the worker reached.
func (s *session) exchange(req request) (a answer, reached Problem, err error) {
	for err = json.NewEncoder(s.worker).Encode(req); err == nil; reached = *a.Reached {
		a = answer{}
		err = s.answers.Decode(&a)
		if err != nil || a.Reached == nil {
			break
		}
	}
	return a, reached, err
}
