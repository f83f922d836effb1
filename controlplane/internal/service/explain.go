package service

import (
	"context"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Question asks whether a topic is, or was, delivered for a purpose.
type Question struct {
	Topic     string     `json:"topic"`
	Purpose   string     `json:"purpose,omitempty" doc:"Left out for a subscription with no purpose."`
	Revision  *uint64    `json:"revision,omitempty" doc:"Answer as of the moment that this revision was made."`
	At        *time.Time `json:"at,omitempty" doc:"Answer as of this time. With revision, it is only the time that expiry is judged at."`
	Principal string     `json:"principal,omitempty" doc:"Try this principal's roles too."`
	Client    string     `json:"client,omitempty" doc:"The client id. Without principal, the principal is that of its session."`
}

// Explain answers a Question.
func (s *Service) Explain(ctx context.Context, q Question) (x policies.Explanation, err error) {
	if err := policies.CheckTopic(q.Topic); err != nil {
		return x, input.Blame("topic", err)
	}
	var purpose policies.Purpose
	if q.Purpose != "" {
		purpose, err = policies.ParseAccessPurpose(q.Purpose)
		if err != nil {
			return x, input.Blame("purpose", err)
		}
	}
	id := policies.Identity{Principal: q.Principal, Local: true}
	session, inSession := s.client(q.Client)
	inSession = inSession && fits(q.Principal, session.Identity.Principal)
	if inSession {
		id = session.Identity
	}
	concern := ledger.Concern{Topics: policies.Filter(q.Topic), Rights: q.Principal != "" || q.Client != "",
		Principal: id.Principal}
	snapshot, at, err := s.moment(ctx, q.Revision, q.At, concern)
	if err != nil {
		return x, err
	}
	if !concern.Rights {
		return snapshot.Explain(q.Topic, purpose, at), nil
	}
	if !inSession && q.Principal == "" && snapshot.Counts().Principals > 0 {
		return x, policies.Refuse(policies.NotFound, "there is no session %.120q, so give its principal too", q.Client).
			At("client")
	}
	return snapshot.ExplainFor(id, q.Client, q.Topic, purpose, at), nil
}

// moment returns the snapshot and the time that a revision, a time, both or neither stand for.
func (s *Service) moment(
	ctx context.Context, revision *uint64, at *time.Time, concern ledger.Concern,
) (*policies.Snapshot, time.Time, error) {
	state, when := s.Ledger.State(), time.Now()
	wanted := state.Revision()
	var err error
	switch {
	case revision != nil && *revision > wanted:
		err = ledger.NoSuchRevision(*revision, state)
	case revision != nil && at != nil:
		wanted, when = *revision, *at
	case at != nil:
		when = *at
		wanted, err = s.Ledger.RevisionAt(ctx, when)
	case revision != nil && *revision != wanted:
		var made store.Entry
		wanted = *revision
		made, _, err = s.Ledger.First(ctx, store.Query{Since: max(wanted, 1) - 1})
		when = made.At
	default:
		return state.Snapshot, when, nil
	}
	if err != nil {
		return nil, when, err
	}
	snapshot, err := s.Ledger.SnapshotOf(ctx, wanted, concern)
	return snapshot, when, err
}

// ClientQuery narrows a list of sessions.
type ClientQuery struct {
	Client    string `json:"-" query:"client"`
	Principal string `json:"-" query:"principal"`
	Search
	Paging
}

// Clients lists sessions by client id.
func (s *Service) Clients(state *ledger.State, q ClientQuery) (Page[ClientView], error) {
	page, err := pageOf(q.Paging, slices.Values(s.clients()), func(c policies.Client) string { return c.ID },
		func(c policies.Client) bool {
			return fits(q.Client, c.ID) && fits(q.Principal, c.Identity.Principal) &&
				q.finds(nil, c.ID, c.Identity.Principal)
		})
	now := time.Now()
	return mapPage(page, func(c policies.Client) ClientView {
		view := ClientView{Client: c, Principal: c.Identity.Principal}
		view.Subscriptions = make([]SubscriptionView, len(c.Subscriptions))
		for i, sub := range c.Subscriptions {
			view.Subscriptions[i] = SubscriptionView{Subscription: sub, Reach: state.ReachOf(&c, sub, now)}
		}
		return view
	}), err
}
