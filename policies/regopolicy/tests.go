package regopolicy

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/tester"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/telos-mqtt/telos/policies"
)

// TestResult is the outcome of one test_ rule.
type TestResult struct {
	Name    string `json:"name"`
	File    string `json:"file"`
	Line    int    `json:"line"`
	Skipped bool   `json:"skipped,omitempty"`
	Failure string `json:"failure,omitempty"` // why it failed; "" if it did not
	Output  string `json:"output,omitempty"`  // what it printed
}

// RunTests compiles a policy and runs its test_ rules, in the order of files and
// lines. They can ask data.telos.decision, which starts with nothing reserved.
func RunTests(ctx context.Context, modules map[string]string) ([]TestResult, error) {
	a, _, err := runOnce(ctx, opTest, modules)
	return a.Tests, err
}

func (e *engine) test(ctx context.Context, policy *policies.Policy) answer {
	results, err := runTests(ctx, e.source.modules,
		newState(policies.NewSnapshot(policies.Options{NoCache: true}), policy))
	if err != nil {
		return answer{Problems: problemsOf(err, nil)}
	}
	return answer{Tests: results}
}

func runTests(ctx context.Context, modules map[string]*ast.Module, st *state) ([]TestResult, error) {
	store, err := newStore(st)
	if err != nil {
		return nil, err
	}
	allowed := capabilities()
	allowed.Builtins = append(allowed.Builtins, ast.NowNanos) // for Telos's own decision
	runner := tester.NewRunner().SetCompiler(newCompiler(allowed)).SetStore(store).SetModules(withOwnRego(modules)).
		SetParallel(1).SetTimeout(declarationTimeout).CapturePrintOutput(true).EnableTracing(true)
	outcomes, err := runner.RunTests(ctx, nil)
	if err != nil {
		return nil, err
	}
	var results []TestResult
	for o := range outcomes {
		results = append(results, TestResult{
			Name: o.Name, File: o.Location.File, Line: o.Location.Row, Skipped: o.Skip, Failure: failure(o),
			Output: shorten(string(o.Output)),
		})
	}
	slices.SortFunc(results, func(a, b TestResult) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line))
	})
	return results, nil
}

// failure names the furthest expression of the test itself that did not hold.
func failure(o *tester.Result) string {
	switch {
	case o.Error != nil:
		return problemsOf(o.Error, o.Location)[0].String()
	case !o.Fail:
		return ""
	}
	var furthest *ast.Location
	end := o.Location.Offset + len(o.Location.Text)
	for _, event := range o.Trace {
		at := event.Location
		if event.Op == topdown.FailOp && at != nil && at.File == o.Location.File && o.Location.Offset <= at.Offset &&
			at.Offset < end &&
			(furthest == nil || at.Offset > furthest.Offset) {
			furthest = at
		}
	}
	if furthest == nil {
		return problemAt(o.Location, "the test is not true").String()
	}
	return problemAt(furthest, "does not hold: %s", strings.Join(strings.Fields(string(furthest.Text)), " ")).String()
}
