package gate

import (
	"math"

	"github.com/telos-mqtt/telos/broker/internal/tally"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Recipient is a session as the gate sees it. The session's lock guards it and its subscriptions.
type Recipient struct {
	gate     *Gate
	clientID string
	identity policies.Identity
	rights   *policies.Rights // read it through Rights
	decision Decision         // the latest

	tally *tally.Tally // the decisions that the Recorder does not have yet; nil if there are none
	// If the last decision in tally was an ordinary delivery, it was for this subscription under this consent.
	talliedSub     *Subscription
	talliedConsent *policies.Consent
}

// NewRecipient returns a Recipient.
func (g *Gate) NewRecipient(clientID string, identity policies.Identity, rights *policies.Rights) Recipient {
	return Recipient{gate: g, clientID: clientID, identity: identity, rights: rights}
}

// Identity returns who the session belongs to.
func (r *Recipient) Identity() *policies.Identity { return &r.identity }

// SetIdentity is called when a client connects to the session, since its credentials may carry other roles.
func (r *Recipient) SetIdentity(identity policies.Identity, rights *policies.Rights) {
	r.identity, r.rights = identity, rights
}

// Rights returns what the session's roles grant in v.
func (r *Recipient) Rights(v *View) *policies.Rights {
	if !r.rights.HoldIn(v.Snapshot) {
		r.rights = v.Rights(r.identity, r.clientID)
	}
	return r.rights
}

// SubscriptionKey tells a session's subscriptions apart. The purpose is no part of it.
type SubscriptionKey struct {
	Group  string // empty unless the subscription is shared
	Filter policies.Filter
}

// Subscription is one filter of one session. Subscribing to the filter again changes it in place, so that messages
// which are queued already are decided for the purpose that is claimed now.
type Subscription struct {
	SubscriptionKey
	wire.Options
	claimed policies.Purpose
	removed bool
	pause   pause

	// purpose is the claimed or presubscribed purpose as of the revision purposeAt. Read it through PurposeOf.
	purpose   policies.Purpose
	purposeAt uint64
	// verdict is what verdictUnder says of purpose. A Consent is immutable, so the same one always says the same.
	verdictUnder *policies.Consent
	verdict      policies.Verdict
	detail       *cachedDetail
}

// noRevision is a revision that no snapshot has.
const noRevision = math.MaxUint64

// RemovedSubscription returns a stand-in for a subscription that only stored outbox entries still name.
func RemovedSubscription(key SubscriptionKey, claimed policies.Purpose) *Subscription {
	return &Subscription{SubscriptionKey: key, claimed: claimed, purpose: claimed, purposeAt: noRevision, removed: true}
}

// Claim sets the purpose that the client has named, which is empty for a plain subscription.
func (sub *Subscription) Claim(purpose policies.Purpose) {
	sub.claimed = purpose
	sub.setPurpose(purpose, noRevision)
}

// Claimed returns what Claim has set.
func (sub *Subscription) Claimed() policies.Purpose { return sub.claimed }

// Removed reports whether the client has unsubscribed.
func (sub *Subscription) Removed() bool { return sub.removed }

func (sub *Subscription) setPurpose(purpose policies.Purpose, revision uint64) {
	sub.purpose, sub.purposeAt, sub.verdictUnder = purpose, revision, nil
}

// Remove marks sub as unsubscribed.
func (r *Recipient) Remove(sub *Subscription) {
	sub.removed = true
	if sub.pause.paused {
		r.gate.config.Stats.Paused.Add(-1)
	}
}

// PurposeOf returns the access purpose of sub in v: the claimed one, or else the presubscribed one.
func (r *Recipient) PurposeOf(sub *Subscription, v *View) policies.Purpose {
	if sub.claimed == "" && sub.purposeAt != v.Revision() {
		sub.setPurpose(r.lookUpPurpose(sub, v), v.Revision())
	}
	return sub.purpose
}

// lookUpPurpose is PurposeOf without the cache, which a decision under an older snapshot may be using.
func (r *Recipient) lookUpPurpose(sub *Subscription, v *View) policies.Purpose {
	if sub.claimed != "" {
		return sub.claimed
	}
	return v.PresubscribedPurpose(r.identity.Principal, r.clientID, sub.Filter)
}
