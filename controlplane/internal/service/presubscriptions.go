package service

import (
	"cmp"
	"context"
	"fmt"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

// NewPresubscription gives a purpose to a client's plain subscription.
type NewPresubscription struct {
	Client    string `json:"client"`
	Filter    string `json:"filter"`
	Purpose   string `json:"purpose"`
	Principal string `json:"principal,omitempty" doc:"Who it belongs to: by default the principal of that client's session, else the one of that name."`
}

// Presubscribe stores a presubscription.
func (s *Service) Presubscribe(ctx context.Context, w Write, in NewPresubscription) (Result, error) {
	filter, badFilter := input.Filter("filter", in.Filter)
	purpose, badPurpose := policies.ParseAccessPurpose(in.Purpose)
	if err := cmp.Or(badFilter, input.Blame("purpose", badPurpose)); err != nil {
		return Result{}, err
	}
	c := policies.Change{
		Kind: policies.Presubscribe, Client: in.Client, Filter: filter, Purpose: purpose, Principal: in.Principal,
	}
	var warnings []string
	if c.Principal == "" {
		c.Principal, warnings = s.ownerOf(c.Client)
	} else if _, stored := s.Ledger.Account(c.Principal); !stored {
		warnings = []string{
			fmt.Sprintf("no principal is called %.120q, so this serves only a client whose JWT has that name",
				c.Principal),
		}
	}
	result, err := s.write(ctx, w, proposal{records: one(c), version: presubscriptionVersion(c)})
	result.Warnings = append(result.Warnings, warnings...)
	result.warnOfEscapes(filter)
	return result, err
}

// ownerOf returns the principal that a presubscription for a client id belongs to, if it names none.
func (s *Service) ownerOf(client string) (principal string, warnings []string) {
	if session, ok := s.client(client); ok && session.Identity.Principal != "" {
		return session.Identity.Principal, nil
	}
	state := s.Ledger.State()
	if _, ok := state.Principal(client); ok {
		return client, nil
	}
	if state.Counts().Principals > 0 {
		warnings = []string{fmt.Sprintf(
			"this presubscription belongs to no principal, so it serves whoever connects as %.120q and may claim "+
				"its purpose", client)}
	}
	return "", warnings
}

func presubscriptionVersion(c policies.Change) func(*ledger.State) uint64 {
	return func(state *ledger.State) uint64 {
		p, _ := state.Presubscription(c.Client, c.Filter)
		return p.Revision
	}
}

// PresubscriptionKey names one presubscription.
type PresubscriptionKey struct {
	Client string `json:"client,omitempty" query:"client"`
	ByFilter
	Purpose string `json:"purpose,omitempty" query:"purpose" doc:"If given, it must be the presubscription's."`
}

// Unpresubscribe removes a presubscription.
func (s *Service) Unpresubscribe(ctx context.Context, w Write, key PresubscriptionKey) (Result, error) {
	if key.Client == "" {
		return Result{}, input.Invalid("client", "client is required")
	}
	filter, err := input.Filter("filter", key.Filter)
	if err != nil {
		return Result{}, err
	}
	what, purpose := fmt.Sprintf("presubscription of %.120q", key.Client), policies.Purpose("")
	if key.Purpose != "" {
		purpose, err = policies.ParseAccessPurpose(key.Purpose)
		if err != nil {
			return Result{}, input.Blame("purpose", err)
		}
		what += fmt.Sprintf(" for %q", purpose)
	}
	version := func(state *ledger.State) uint64 {
		if p, _ := state.Presubscription(key.Client, filter); purpose == "" || purpose == p.Purpose {
			return p.Revision
		}
		return 0
	}
	return s.remove(ctx, w, policies.Change{Kind: policies.Unpresubscribe, Client: key.Client, Filter: filter}, version,
		nothingOn(what, filter))
}

// PresubscriptionQuery narrows a list of presubscriptions.
type PresubscriptionQuery struct {
	Client    string `json:"-" query:"client"`
	Filter    string `json:"-" query:"filter,filter"`
	Principal string `json:"-" query:"principal"`
	Paging
}

// Presubscriptions lists presubscriptions by client and filter.
func (s *Service) Presubscriptions(
	state *ledger.State, q PresubscriptionQuery,
) (Page[policies.Presubscription], error) {
	return pageOf(q.Paging, state.Presubscriptions(),
		func(p policies.Presubscription) string { return p.Client + "\x00" + string(p.Filter) },
		func(p policies.Presubscription) bool {
			return fits(q.Client, p.Client) && fits(q.Filter, string(p.Filter)) && fits(q.Principal, p.Principal)
		})
}

func fits(wanted, value string) bool { return wanted == "" || wanted == value }
