package auditreport

import (
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Scope says what a report covers.
type Scope struct {
	Topics []policies.Filter `json:"-" query:"topic,filter" doc:"A topic filter; # unless given. Repeat it for several."`
	audit.Period
}

// Report is the JSON form of an access or processing report. The server never holds one whole.
type Report struct {
	Heading
	Purposes []*Use            `json:"purposes"`
	Consent  []ConsentChange   `json:"consent,omitzero" doc:"Access reports only. It starts at the beginning, since earlier consent bears on the period."`
	Erasures []store.Erasure   `json:"erasures,omitzero" doc:"Access reports only."`
	Gaps     []logged.Decision `json:"gaps"`
	Closing
}

// Heading says what a Report is about.
type Heading struct {
	Title     string            `json:"title"`
	Topic     policies.Filter   `json:"topic" doc:"The first of topics."`
	Topics    []policies.Filter `json:"topics" doc:"The filters that it covers."`
	Warnings  []string          `json:"warnings" doc:"Rows that cannot be read, and topics that the filters narrowly miss."`
	Since     time.Time         `json:"since,omitzero"`
	Until     time.Time         `json:"until"`
	Generated time.Time         `json:"generated"`
}

// Use is what was done for one purpose under one legal basis.
type Use struct {
	UseHeading
	Topics       []string          `json:"topics" doc:"Those that were delivered."`
	Reserved     []policies.Filter `json:"reserved,omitempty" doc:"Processing reports only: the reservations that allow it at the end of the period."`
	MoreReserved bool              `json:"more_reserved,omitempty" doc:"Always false: all are listed."`
	Recipients   []*Recipient      `json:"recipients"`
}

// UseHeading is a Use without its lists.
type UseHeading struct {
	Purpose     policies.Purpose `json:"purpose"`
	Description string           `json:"description"`
	LegalBasis  string           `json:"legal_basis" doc:"As the policy gave it at the time, for this purpose or the nearest on its path."`
	audit.Totals
	MoreTopics bool `json:"more_topics" doc:"Always false: all are listed."`
}

// Recipient is a client that was sent messages for a purpose.
type Recipient struct {
	store.Party
	Count uint64    `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
}
