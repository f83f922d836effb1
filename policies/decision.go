package policies

import "time"

// DecisionKind says what a Decision was about.
type DecisionKind string

// The kinds of decision. The values are stored in the decision log.
const (
	DecidedDelivery     DecisionKind = "delivery"     // a message was written to a client, or denied
	DecidedSubscription DecisionKind = "subscription" // a SUBSCRIBE was granted or refused; Topic is its filter
	DecidedPause        DecisionKind = "pause"        // a subscription was paused, or resumed if Allowed
	DecidedCommand      DecisionKind = "command"      // a command failed; Topic is as it was sent
	DecidedPublish      DecisionKind = "publish"      // a PUBLISH or a will was refused
	DecidedDrop         DecisionKind = "drop"         // a message that was allowed will not be delivered
)

// Basis says what decided a delivery.
type Basis string

// The bases. The values are stored in the decision log.
const (
	BasisCurrent   Basis = ""          // the reservations, roles or pause at Revision
	BasisPublished Basis = "published" // the reservations a stored message was published under; Revision is that one
	BasisMessage   Basis = "message"   // the purposes the publisher narrowed the message to
)

// Decision is a run of equal decisions that the broker made. It never holds a payload.
type Decision struct {
	Kind      DecisionKind
	Client    string
	Principal string
	Topic     string
	Purpose   Purpose
	Verdict
	Basis Basis
	// Detail is the cause in words, where Reason alone does not give it.
	Detail string
	// Revision was in force at First. A run goes on across revisions only while
	// the reservations on Topic stay the same.
	Revision    uint64
	Count       uint64
	First, Last time.Time
	// Stamp is that of the topic's Consent, by which runs are joined across revisions. With 0 they are not.
	Stamp uint64
}
