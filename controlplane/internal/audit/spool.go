package audit

import (
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// rowOverhead is the memory of a spooled row beside its text: the row itself, and its place in the index.
const rowOverhead = 352

// The reasons of a gap. The values are stored.
const (
	gapOverflow policies.Reason = "overflow"
	gapCrash    policies.Reason = "crash"
	gapDisabled policies.Reason = "disabled"
)

// spool holds decisions until the database has them. Equal ones go on folding
// while they wait, so steady traffic takes no more room however long that is.
type spool struct {
	limit int
	hold  bool // past the limit, hold deliveries instead of losing their record
	seed  maphash.Seed
	held  atomic.Bool
	lost  atomic.Uint64 // since the start

	mu        sync.Mutex // guards the fields below
	bytes     int        // of rows, and of those taken and not yet released
	overshoot int        // of bytes, those of deliveries that came in past the limit
	rows      []*store.Decision
	index     map[uint64]*store.Decision // rows by the hash of their sameness
	gap       *store.Decision            // what was lost since the last take
}

// sameness is what decisions have in common if they fold.
type sameness struct {
	kind                             policies.DecisionKind
	client, principal, topic, detail string
	purpose                          policies.Purpose
	verdict                          policies.Verdict
	basis                            policies.Basis
	revision                         uint64
}

func samenessOf(d *store.Decision) sameness {
	return sameness{d.Kind, d.Client, d.Principal, d.Topic, d.Detail, d.Purpose, d.Verdict, d.Basis, d.Revision}
}

func sizeOf(d *store.Decision) int {
	return rowOverhead + len(d.Client) + len(d.Principal) + len(d.Topic) + len(d.Purpose) + len(d.Detail)
}

// storable makes text fit for any database: one row that Postgres refuses would stop the log for good.
func storable(text string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(text, "\uFFFD"), "\x00", "\uFFFD")
}

// add reports whether the spool is filling up.
func (s *spool) add(decisions []policies.Decision) (urgent bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range decisions {
		d := &decisions[i]
		s.addRow(store.Decision{
			Kind: d.Kind, Client: storable(d.Client), Principal: storable(d.Principal), Topic: storable(d.Topic),
			Purpose: policies.Purpose(storable(string(d.Purpose))), Verdict: d.Verdict, Basis: d.Basis, Detail: storable(d.Detail),
			Revision: d.Revision, Count: d.Count, First: d.First, Last: d.Last,
		})
	}
	if s.hold && s.bytes >= s.limit {
		s.held.Store(true)
	}
	return s.bytes >= s.limit/8
}

func (s *spool) addRow(d store.Decision) {
	same := samenessOf(&d)
	key := maphash.Comparable(s.seed, same)
	if known := s.index[key]; known != nil && samenessOf(known) == same {
		fold(known, &d)
		return
	}
	if !s.hasRoom(&d) {
		if s.lost.Add(d.Count); s.gap == nil {
			s.gap = newGap(gapOverflow, d.First, d.Last, "the spool was full, because the database was slow or absent")
		}
		fold(s.gap, &d)
		return
	}
	if s.index == nil {
		s.index = map[uint64]*store.Decision{}
	}
	row := new(d)
	if s.bytes >= s.limit && d.Delivered() {
		s.overshoot += sizeOf(row)
	}
	s.index[key], s.rows, s.bytes = row, append(s.rows, row), s.bytes+sizeOf(row)
}

// hasRoom always finds it for a delivery if deliveries are held: only those
// that the broker had already made can follow. Holding does not stop denials
// and refusals, so they get as much room again, and no more.
func (s *spool) hasRoom(d *store.Decision) bool {
	return s.bytes < s.limit || s.hold && (d.Delivered() || (s.bytes-s.overshoot)/2 < s.limit)
}

// fold goes by the wall clock, which is what is stored.
func fold(into, d *store.Decision) {
	into.Count += d.Count
	if d.First.UnixMicro() < into.First.UnixMicro() {
		into.First = d.First
	}
	if d.Last.UnixMicro() > into.Last.UnixMicro() {
		into.Last = d.Last
	}
}

func newGap(reason policies.Reason, from, to time.Time, detail string) *store.Decision {
	return &store.Decision{Kind: store.KindGap, Verdict: policies.Verdict{Reason: reason}, Detail: detail, First: from, Last: to}
}

// take hands over what waits. It counts against the limit until it is released.
func (s *spool) take() []*store.Decision {
	s.mu.Lock()
	defer s.mu.Unlock()
	rows := s.rows
	if s.gap != nil {
		rows, s.bytes = append(rows, s.gap), s.bytes+sizeOf(s.gap)
	}
	s.rows, s.index, s.gap = nil, nil, nil
	return rows
}

func (s *spool) release(rows []*store.Decision) {
	size := 0
	for _, d := range rows {
		size += sizeOf(d)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bytes -= size
	if s.overshoot = min(s.overshoot, max(s.bytes-s.limit, 0)); s.bytes < s.limit {
		s.held.Store(false)
	}
}

func (s *spool) size() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bytes
}
