package auditreport

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/spill"
	"github.com/telos-mqtt/telos/policies"
)

// mostSkipsNamed is how many damaged parts of the log a report names in its warnings. Its gaps have them all.
const mostSkipsNamed = 3

// listBytes is the memory that one list of a report may take. Tests lower it.
var listBytes = 8 << 20

// Document is a report that is drawn up. It is written once, and then closed.
type Document interface {
	// Outcome says in a word how far it can be relied on, and Alerts says why in sentences.
	Outcome() Outcome
	Alerts() []string
	Close()

	writeJSON(*jsonWriter)
	writeCSV(*csvWriter)
	writeHTML(io.Writer) error
	failure() error
}

// Outcome is a report in one word.
type Outcome string

// The outcomes of an access or processing report.
const (
	Complete   Outcome = "complete"
	Incomplete Outcome = "incomplete" // rows that it needs are damaged
)

// Closing is how every report ends.
type Closing struct {
	Complete   bool             `json:"complete" doc:"False if rows that it needs are damaged and left out."`
	Caveats    []string         `json:"caveats" doc:"What the report cannot know."`
	Checkpoint audit.Checkpoint `json:"checkpoint" doc:"The end of the logs that it was drawn from."`
}

// draft is what all reports share while they are drawn up and written.
type draft struct {
	Closing
	trail    *audit.Trail
	coverage audit.Coverage
	skipped  []string
	sorters  []*spill.Sorter
	consent  *spill.Sorter // of ConsentChange
	gaps     *spill.Sorter // of logged.Decision
	key      []byte        // room
	err      error         // of reading a list back
}

func newDraft(ctx context.Context, trail *audit.Trail) (d *draft, err error) {
	d = &draft{trail: trail, Closing: Closing{Complete: true, Caveats: []string{}}}
	d.consent, d.gaps = d.newSorter(), d.newSorter()
	d.coverage, err = trail.Coverage(ctx)
	if err == nil {
		d.Checkpoint, err = trail.Checkpoint(ctx)
	}
	return d, err
}

func (d *draft) newSorter() *spill.Sorter {
	d.sorters = append(d.sorters, spill.New(d.trail.DataDir, listBytes))
	return d.sorters[len(d.sorters)-1]
}

// query returns q for the log up to the report's checkpoint, and has the rows that it cannot read noted.
func (d *draft) query(q logged.Query) logged.Query {
	q.Before, q.Skipped = d.Checkpoint.Decisions.Seq+1, func(sentence string) {
		d.Complete, sentence = false, "This report is incomplete. "+sentence
		if len(d.skipped) < mostSkipsNamed && !slices.Contains(d.skipped, sentence) {
			d.skipped = append(d.skipped, sentence)
		}
	}
	return q
}

// scanDeliveries visits the deliveries and denials that q selects, in no stated order.
func (d *draft) scanDeliveries(ctx context.Context, q logged.Query, visit func(*logged.Table)) error {
	q.Kinds = []policies.DecisionKind{policies.DecidedDelivery}
	return d.trail.ScanTables(ctx, d.query(q), func(rows *logged.Table) bool {
		visit(rows)
		return d.failure() == nil
	})
}

// addGaps lists those of a period, the latest first, and shows each to visit. It comes after the other searches and
// reads past the checkpoint, since damage that they find becomes a gap.
func (d *draft) addGaps(ctx context.Context, since, until time.Time, visit func(*logged.Decision)) error {
	q := d.query(logged.Query{Kinds: []policies.DecisionKind{logged.KindGap}, Since: since, Until: until})
	q.Before = 0
	return d.trail.Scan(ctx, q, func(gap *logged.Decision) bool {
		d.keep(d.gaps, ^gap.Seq, 0, gap)
		visit(gap)
		return true
	})
}

// finish makes the lists ready to be written, or closes the draft if it has failed.
func (d *draft) finish(err error) error {
	for _, s := range d.sorters {
		s.Sort()
	}
	if err == nil && d.failure() != nil {
		d.trail.Log.Warn("a report could not use its temporary files", "error", d.failure())
		err = policies.Refuse(policies.Unavailable,
			"this large report needs room in the server's data folder; make room, or narrow its topic or period")
	}
	if err != nil {
		d.Close()
	}
	return err
}

func (d *draft) failure() error {
	err := d.err
	for _, s := range d.sorters {
		err = errors.Join(err, s.Err())
	}
	return err
}

// Close removes the temporary files.
func (d *draft) Close() {
	for _, s := range d.sorters {
		s.Close()
	}
}

// count adds to the entry with these names, which sorts by each in turn. No name in the logs holds a NUL.
func (d *draft) count(s *spill.Sorter, t spill.Tally, names ...string) {
	precedence.GiveWay()
	d.key = d.key[:0]
	for _, name := range names {
		d.key = append(append(d.key, name...), 0)
	}
	s.Add(d.key, t)
}

// placeBytes is the length of what orders a kept value, and precedes its JSON.
const placeBytes = 16

// keep adds a value at a place. Adding it again changes nothing.
func (d *draft) keep(s *spill.Sorter, place, within uint64, value any) {
	precedence.GiveWay()
	text, err := json.Marshal(value)
	d.err = cmp.Or(d.err, err)
	d.key = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(d.key[:0], place), within)
	s.Add(append(d.key, text...), spill.Tally{})
}

// list is a part of a report that can be read once.
type list[T any] struct {
	Any bool
	All iter.Seq[T]
}

// Numbered is All for a template that treats the first differently.
func (l list[T]) Numbered() iter.Seq2[int, T] {
	return func(yield func(int, T) bool) {
		number := 0
		for item := range l.All {
			if !yield(number, item) {
				return
			}
			number++
		}
	}
}

func listOf[T any](s *spill.Sorter, prefix string, read func(spill.Entry) T) list[T] {
	return list[T]{s.Has(prefix), func(yield func(T) bool) {
		for more := true; more && s.Has(prefix); {
			more = yield(read(s.Next()))
		}
	}}
}

// counted returns the next entries that count has added under prefix. read gets the names that follow it.
func counted[T any](s *spill.Sorter, prefix string, read func(names []string, t spill.Tally) T) list[T] {
	return listOf(s, prefix, func(e spill.Entry) T { return read(strings.Split(e.Key[len(prefix):], "\x00"), e.Tally) })
}

// kept returns the values that keep has added.
func kept[T any](d *draft, s *spill.Sorter) list[T] {
	return listOf(s, "", func(e spill.Entry) (value T) {
		precedence.GiveWay()
		d.err = cmp.Or(d.err, json.Unmarshal([]byte(e.Key[placeBytes:]), &value))
		return value
	})
}

// keptAsJSON is kept for a list so long that decoding it, only to encode it again, would double a report's time.
func keptAsJSON(s *spill.Sorter) list[string] {
	return listOf(s, "", func(e spill.Entry) string {
		precedence.GiveWay()
		return e.Key[placeBytes:]
	})
}

// Consent returns the history of consent.
func (d *draft) Consent() list[ConsentChange] { return kept[ConsentChange](d, d.consent) }

// Gaps returns the log's gaps.
func (d *draft) Gaps() list[logged.Decision] { return kept[logged.Decision](d, d.gaps) }

func tallyOf(allowed bool, r *logged.Row) spill.Tally {
	if allowed {
		return spill.Tally{Allowed: r.Count, First: r.First, Last: r.Last}
	}
	return spill.Tally{Denied: r.Count, First: r.First, Last: r.Last}
}

func micros(n int64) time.Time { return time.UnixMicro(n).UTC() }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
