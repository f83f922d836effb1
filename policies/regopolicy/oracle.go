package regopolicy

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
	"github.com/open-policy-agent/opa/v1/util"

	"github.com/telos-mqtt/telos/policies"
)

// Oracle decides in OPA, by data.telos.decision, to check the compiled decision.
// It is safe for concurrent use.
type Oracle struct {
	query rego.PreparedEvalQuery
}

var ownCompiler = sync.OnceValue(func() *ast.Compiler {
	compiler := ast.NewCompiler().WithStrict(true)
	compiler.Compile(withOwnRego(nil))
	if compiler.Failed() {
		panic(compiler.Errors)
	}
	return compiler
})

// NewOracle returns an Oracle for the reservations and settings of s. It takes
// the purposes from modules, compiled afresh, or from s if there are none.
func NewOracle(ctx context.Context, modules map[string]string, s *policies.Snapshot) (*Oracle, error) {
	policy := s.Policy()
	if len(modules) > 0 {
		program, err := Compile(ctx, modules)
		if err != nil {
			return nil, err
		}
		policy = program.Policy()
	}
	store, err := newStore(newState(s, policy))
	if err != nil {
		return nil, err
	}
	query, err := rego.New(rego.Compiler(ownCompiler()), rego.Store(store), rego.Query("data.telos.decision")).
		PrepareForEval(ctx)
	if err != nil {
		return nil, err
	}
	return &Oracle{query}, nil
}

func newStore(st *state) (storage.Store, error) {
	var plain any = st
	if err := util.RoundTrip(&plain); err != nil {
		return nil, err
	}
	data := map[string]any{"telos": map[string]any{"state": plain}}
	return inmem.NewFromObjectWithOpts(data, inmem.OptRoundTripOnWrite(false),
		inmem.OptReturnASTValuesOnRead(true)), nil
}

// Decide says whether a message on topic may be delivered for purpose at now.
// For a malformed topic or purpose the reason is "invalid".
func (o *Oracle) Decide(
	ctx context.Context, topic string, purpose policies.Purpose, now time.Time,
) (policies.Verdict, error) {
	results, err := o.query.Eval(ctx, rego.EvalTime(now), rego.EvalInput(map[string]any{
		"topic": topic, "purpose": string(purpose),
	}))
	if err != nil {
		return policies.Verdict{}, err
	}
	if len(results) == 0 {
		return policies.Verdict{}, fmt.Errorf("data.telos.decision is undefined for topic %q and purpose %q",
			topic, purpose)
	}
	decision, _ := results[0].Expressions[0].Value.(map[string]any)
	reason, _ := decision["reason"].(string)
	return policies.Verdict{Allowed: decision["allowed"] == true, Reason: policies.Reason(reason)}, nil
}
