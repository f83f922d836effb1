package proof

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// walk follows one chain. After a break it goes on from the stored hash, so each is reported once.
type walk struct {
	result    *Result
	log, unit string
	at        logged.Link
	expected  []expectation // that the walk has not passed, in order once it has begun
	sorted    bool
	agreed    uint64 // the last place at which a checkpoint was met
	astray    bool   // the last checkpoint was missed, which explains the next
}

type expectation struct {
	logged.Link
	name string
}

func (w *walk) expect(name string, link logged.Link) {
	if link.Seq != 0 {
		w.expected = append(w.expected, expectation{link, name})
	}
}

// next returns the first checkpoint that lies ahead, or nil.
func (w *walk) next() *expectation {
	if !w.sorted {
		w.sorted = true
		slices.SortStableFunc(w.expected, func(a, b expectation) int { return cmp.Compare(a.Seq, b.Seq) })
	}
	if len(w.expected) == 0 {
		return nil
	}
	return &w.expected[0]
}

func (w *walk) fail(seq uint64, format string, args ...any) {
	addBreak(w.result, w.log, seq, format, args...)
}

func (w *walk) missing(from, to uint64) {
	if from == to {
		w.fail(from, "%s %d is missing", w.unit, from)
	} else {
		w.fail(from, "%ss %d to %d are missing", w.unit, from, to)
	}
}

// step moves to a row whose contents, after the row before, give the hash digest.
func (w *walk) step(row logged.Link, digest string, findable bool) {
	// A revision can have many entries, and a checkpoint names its last.
	if row.Seq != w.at.Seq {
		w.compare()
	}
	switch {
	case row.Seq > w.at.Seq+1:
		w.missing(w.at.Seq+1, row.Seq-1)
	case row.Seq <= w.at.Seq && w.log == inDecisions:
		w.fail(row.Seq, "row %d is there though the log says that it was pruned", row.Seq)
	case row.Hash != digest:
		w.fail(row.Seq, "%s %d does not match its hash: it, or the one before, was edited, moved or cut",
			w.unit, row.Seq)
	case !findable:
		w.fail(row.Seq, "%s %d is hidden from searches: what they go by was edited", w.unit, row.Seq)
	}
	w.at = row
}

// skipTo goes on from a link without having seen the rows before it.
func (w *walk) skipTo(link logged.Link) {
	if link.Seq != w.at.Seq || w.at.Hash != "" {
		w.compare()
	}
	w.at = link
	if link.Hash != "" {
		w.compare()
	}
}

// compare holds the place that the walk has reached against the checkpoints of it, and passes those before.
func (w *walk) compare() {
	for e := w.next(); e != nil && e.Seq <= w.at.Seq; e = w.next() {
		w.expected = w.expected[1:]
		switch {
		case e.Seq < w.at.Seq || w.at.Hash == "": // its row is pruned, or has been reported
		case e.Hash == w.at.Hash:
			w.agreed, w.astray = e.Seq, false
		case !w.astray || e.name == Given:
			w.astray = true
			w.fail(e.Seq, "%s %d is not as %s has it: the log was rewritten in the %ss %d to %d, or is another log",
				w.unit, e.Seq, e.name, w.unit, min(w.agreed+1, e.Seq), e.Seq)
		}
	}
}

// Given is the name of the checkpoint that a user has brought.
const Given = "the checkpoint"

func (w *walk) end(head logged.Link, all bool) {
	w.compare()
	if head.Seq > w.at.Seq {
		w.missing(w.at.Seq+1, head.Seq)
	} else if head.Seq == w.at.Seq && head != w.at || head.Seq < w.at.Seq && w.log == inChanges {
		w.fail(head.Seq, "the log does not end where its head says, at %s %d", w.unit, head.Seq)
	}
	if n := len(w.expected); all && n > 0 && w.expected[n-1].Seq > head.Seq {
		last := w.expected[n-1]
		w.fail(last.Seq, "the tail was cut: %s has %s %d, and the log ends at %d", last.name, w.unit,
			last.Seq, w.at.Seq)
	}
}
