package regopolicy

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/open-policy-agent/opa/v1/rego"

	"github.com/telos-mqtt/telos/policies"
)

// mostRemembered bounds each memory of answers. A full one starts afresh.
const mostRemembered = 200_000

// Delivery is all that decides whether one message goes to one subscription.
type Delivery struct {
	Topic   string
	Purpose policies.Purpose
	Now     Moment

	// Principal is "" to ask no role. Roles are all that it holds, stored or from its login.
	Principal, Client string
	Roles             []string
	// Filter is the subscription's, or a part of it, or "" to ask about no pause.
	Filter policies.Filter
	// Narrowing is the publisher's own terms.
	Narrowing []policies.Terms
	// Published is nil if the message was published under Now.
	Published *Moment
}

// Moment is what was in force at a time. Of the reservations and withdrawals it
// needs only those that share a topic with the Delivery's Topic or Filter.
type Moment struct {
	At           time.Time
	Policy       *policies.Policy
	Settings     policies.Settings
	Reservations []policies.Reservation
	Withdrawals  []policies.Withdrawal
}

// Ruling is a verdict with what decided it.
type Ruling struct {
	policies.Verdict
	Basis policies.Basis `json:"basis"`
}

// Judge rules on deliveries in OPA, by data.telos.delivery.ruling. It asks once for all deliveries that differ only
// in names and clock times, as those of a fleet's devices do. It is not safe for concurrent use.
type Judge struct {
	ruling, granted rego.PreparedEvalQuery

	rulings map[caseKey]Ruling
	grants  map[login]policies.Role
	scratch canonicalizer
	asked   uint64
}

// login is what a subscriber's grants depend on.
type login struct {
	policy                   *policies.Policy
	principal, client, roles string
}

// NewJudge returns a Judge that remembers nothing yet.
func NewJudge(ctx context.Context) (j *Judge, err error) {
	prepare := func(rule string) (rego.PreparedEvalQuery, error) {
		query := "answer := " + rule + " with data.telos.state as input.state with input as input.question"
		return rego.New(rego.Compiler(ownCompiler()), rego.Query(query)).PrepareForEval(ctx)
	}
	j = &Judge{rulings: map[caseKey]Ruling{}, grants: map[login]policies.Role{}}
	j.ruling, err = prepare("data.telos.delivery.ruling")
	if err != nil {
		return nil, err
	}
	j.granted, err = prepare("data.telos.rights.granted")
	if err != nil {
		return nil, err
	}
	return j, nil
}

// Asked returns how many times OPA has been asked.
func (j *Judge) Asked() uint64 { return j.asked }

// Decide rules on d. For a malformed topic or purpose the reason is "invalid".
func (j *Judge) Decide(ctx context.Context, d *Delivery) (Ruling, error) {
	var granted *policies.Role
	if d.Principal != "" {
		role, err := j.grantsOf(ctx, d)
		if err != nil {
			return Ruling{}, err
		}
		granted = &role
	}
	key := j.scratch.key(d, granted)
	return remembered(j.rulings, key, func() (ruling Ruling, err error) {
		st, question := j.scratch.question(d, granted)
		err = j.ask(ctx, j.ruling, st, question, &ruling)
		return ruling, err
	})
}

// grantsOf has the Rego add up a subscriber's roles and fill in its names.
func (j *Judge) grantsOf(ctx context.Context, d *Delivery) (policies.Role, error) {
	roles, key := d.Now.Policy.Roles, login{policy: d.Now.Policy, roles: fmt.Sprintf("%q", d.Roles)}
	hasPlaceholder := func(grant string) bool { return strings.Contains(grant, "{") }
	for _, name := range d.Roles {
		if slices.ContainsFunc(roles[name].Subscribe, hasPlaceholder) {
			key.principal, key.client = d.Principal, d.Client
		}
	}
	return remembered(j.grants, key, func() (granted policies.Role, err error) {
		held := map[string]policies.Role{}
		for _, name := range d.Roles {
			held[name] = roles[name]
		}
		question := map[string]any{"principal": key.principal, "client": key.client, "roles": d.Roles}
		err = j.ask(ctx, j.granted, map[string]any{"roles": held}, question, &granted)
		return granted, err
	})
}

func (j *Judge) ask(ctx context.Context, query rego.PreparedEvalQuery, state, question, answer any) error {
	j.asked++
	results, err := query.Eval(ctx, rego.EvalInput(map[string]any{"state": state, "question": question}))
	if err != nil {
		return err
	}
	if len(results) == 0 {
		return fmt.Errorf("the Rego has no answer to %v", question)
	}
	encoded, err := json.Marshal(results[0].Bindings["answer"])
	if err != nil {
		return err
	}
	return json.Unmarshal(encoded, answer)
}

func remembered[K comparable, V any](memory map[K]V, key K, find func() (V, error)) (V, error) {
	if value, known := memory[key]; known {
		return value, nil
	}
	if len(memory) >= mostRemembered {
		clear(memory)
	}
	value, err := find()
	if err == nil {
		memory[key] = value
	}
	return value, err
}
