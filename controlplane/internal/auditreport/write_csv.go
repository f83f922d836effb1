package auditreport

import (
	"encoding/csv"
	"fmt"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// csvWriter writes a report as one table, whose first column says what each row is. No cell is one that a spreadsheet
// would run. The writer beneath it keeps the first error.
type csvWriter struct{ out *csv.Writer }

// line is a row of the table.
type line struct {
	record       string
	purpose      policies.Purpose
	basis, topic string
	party        store.Party
	count        *uint64
	first, last  time.Time
	detail       string
}

func (w *csvWriter) begin() {
	_ = w.out.Write([]string{
		"record", "purpose", "legal_basis", "topic", "client", "principal", "count", "first", "last", "detail",
	})
}

func (w *csvWriter) write(l line) {
	var count, first, last string
	if l.count != nil {
		count = strconv.FormatUint(*l.count, 10)
	}
	if !l.first.IsZero() {
		first = stamp(l.first)
	}
	if !l.last.IsZero() {
		last = stamp(l.last)
	}
	cells := []string{
		l.record, string(l.purpose), l.basis, l.topic, l.party.Client, l.party.Principal, count, first, last, l.detail,
	}
	for i, cell := range cells {
		cells[i] = textfile.SafeCell(cell)
	}
	_ = w.out.Write(cells)
}

func (w *csvWriter) sentences(record string, sentences []string) {
	for _, sentence := range sentences {
		w.write(line{record: record, detail: sentence})
	}
}

func (w *csvWriter) change(record string, c *ConsentChange) {
	w.write(line{
		record: record, topic: string(c.Filter), party: store.Party{Client: c.AuthorClient, Principal: c.Author},
		first: c.Time, detail: fmt.Sprintf("revision %d: %s", c.Revision, c.Sentence()),
	})
}

func (w *csvWriter) end(d *draft) {
	for gap := range d.Gaps().All {
		w.write(line{record: "gap", count: &gap.Count, first: gap.First, last: gap.Last, detail: gap.Detail})
	}
	w.sentences("caveat", d.Caveats)
	if d.failure() != nil {
		w.write(line{record: "warning", detail: brokenOff})
		return
	}
	changes, decisions := d.Checkpoint.Changes, d.Checkpoint.Decisions
	w.write(line{record: "checkpoint", count: &changes.Seq, last: changes.Time, detail: "changes " + changes.Hash})
	w.write(line{
		record: "checkpoint", count: &decisions.Seq, last: decisions.Time, detail: "decisions " + decisions.Hash,
	})
}
