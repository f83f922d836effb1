package regopolicy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/telos-mqtt/telos/policies"
)

// maxAnswerBytes limits what a policy evaluates to, and so what it can make its caller hold.
const maxAnswerBytes = 16 << 20

// The operations of a request, beside the names of the rules refuse and findings.
const (
	opCompile = "compile"
	opTest    = "test"
	opLoad    = "load" // keep Modules under ID
)

// request and answer are the lines of JSON between a process and its worker,
// which is the same program.
type request struct {
	Op      string            `json:"op"`
	ID      uint64            `json:"id,omitempty"`
	Modules map[string]string `json:"modules,omitempty"`
	Input   any               `json:"input,omitempty"`
}

type answer struct {
	// Reached, if set, is all there is: the answer is still to come.
	Reached *Problem `json:"reached,omitempty"`
	// NotLoaded asks for opLoad first.
	NotLoaded bool `json:"not_loaded,omitempty"`

	Problems []Problem        `json:"problems,omitempty"`
	Policy   *policies.Policy `json:"policy,omitempty"`
	Warnings []string         `json:"warnings,omitempty"`
	Rules    []string         `json:"rules,omitempty"` // which of those that Telos reads exist
	Reads    []string         `json:"reads,omitempty"` // the fields of input.decision that the policy may read
	Messages []string         `json:"messages,omitempty"`
	Tests    []TestResult     `json:"tests,omitempty"`
}

// ServeWorker is the main function of a process that Isolate's launcher
// starts. It returns when r ends, even in the middle of an evaluation.
func ServeWorker(r io.Reader, w io.Writer) error {
	requests := make(chan request, 1)
	defer close(requests)
	go func() {
		s := &server{out: w}
		for req := range requests {
			s.send(s.handle(context.Background(), req))
		}
	}()
	decoder := json.NewDecoder(r)
	decoder.UseNumber()
	for {
		var req request
		if err := decoder.Decode(&req); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		requests <- req
	}
}

type server struct {
	out io.Writer
	// loaded holds two policies, the last used first: the one in force and one on trial.
	loaded []loadedEngine
}

type loadedEngine struct {
	id uint64
	*engine
}

func (s *server) handle(ctx context.Context, req request) answer {
	switch req.Op {
	case opCompile, opTest:
		a, _ := evaluate(ctx, req, func(place Problem) { s.send(answer{Reached: &place}) })
		return a
	case opLoad:
		e, problems := newEngine(ctx, req.Modules)
		if e != nil {
			s.loaded = append([]loadedEngine{{req.ID, e}}, s.loaded[:min(len(s.loaded), 1)]...)
		}
		return answer{Problems: problems}
	}
	i := slices.IndexFunc(s.loaded, func(l loadedEngine) bool { return l.id == req.ID })
	if i < 0 {
		return answer{NotLoaded: true}
	}
	s.loaded[0], s.loaded[i] = s.loaded[i], s.loaded[0]
	return s.loaded[0].messages(ctx, req.Op, req.Input)
}

func (s *server) send(a answer) {
	line, err := json.Marshal(a)
	if err == nil && len(line) > maxAnswerBytes {
		err = fmt.Errorf("the policy evaluates to more than the limit of %d MiB", maxAnswerBytes>>20)
	}
	if err != nil {
		s.send(answer{Problems: []Problem{{Message: err.Error()}}})
		return
	}
	_, _ = s.out.Write(append(line, '\n')) // if the caller is gone, ServeWorker is about to return
}

// evaluate carries out opCompile or opTest in this process.
func evaluate(ctx context.Context, req request, report func(Problem)) (answer, *engine) {
	e, problems := newEngine(ctx, req.Modules)
	if e == nil {
		return answer{Problems: problems}, nil
	}
	a := e.summarise(ctx, &progress{report: report})
	if req.Op == opTest && len(a.Problems) == 0 {
		if report != nil {
			report(Problem{}) // the lines so far are not to blame for a test
		}
		a = e.test(ctx, a.Policy)
	}
	return a, e
}
