package proof

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// Signatures checks signed checkpoints, which it is given by series and number.
type Signatures struct {
	v       *Verifier
	trusted map[string]bool
	unused  map[string]bool // the trusted keys that have signed nothing so far
	// The decision log is at hand after this row, and up to that one.
	after, through uint64

	last      *checkpoint.Signed
	lastOK    bool    // a trusted key vouches for last
	unvouched Vouched // the notes since the last that one does, which the next will vouch for if it is trusted
	// early is the last note of the series that was signed before the last pruned row was stored.
	early     *checkpoint.Signed
	retention time.Duration     // the shortest since early
	strangers map[string]uint64 // how many notes each key has signed that nothing vouches for
}

// Signatures begins on the checkpoints of a decision log whose rows are at hand in (after, through].
func (v *Verifier) Signatures(keys []string, after, through uint64) *Signatures {
	s := &Signatures{v: v, trusted: map[string]bool{}, after: after, through: through, strangers: map[string]uint64{}}
	for _, key := range keys {
		s.trusted[key] = true
	}
	s.unused = maps.Clone(s.trusted)
	return s
}

func nameOf(c *checkpoint.Signed) string {
	return fmt.Sprintf("signed checkpoint %d of %s", c.Number, c.Time.Format(time.RFC3339))
}

// Add takes the next note, and returns it if it can be read. The logs must pass through it even if its key is a
// stranger's, since a forged one can only raise a false alarm.
func (s *Signatures) Add(text string) *checkpoint.Signed {
	c, err := checkpoint.Open(text)
	if err != nil {
		var number uint64
		if s.last != nil {
			number = s.last.Number + 1
		}
		s.v.FailCheckpoint(number, "a signed checkpoint was edited: %v", err)
		return nil
	}
	switch follows := s.last != nil && s.last.Series == c.Series; {
	case follows && c.Number > s.last.Number+1:
		s.v.FailCheckpoint(c.Number, "the signed checkpoints after number %d and before %d are missing", s.last.Number,
			c.Number)
		s.endRun()
	case follows && (c.Number != s.last.Number+1 || c.Previous != s.last.Hash()):
		s.v.FailCheckpoint(c.Number, "%s does not follow the one before: one of them was replaced or moved", nameOf(c))
		s.endRun()
	case !follows:
		s.endRun()
		s.early = nil
		if c.Number > 1 && c.Decisions.Seq >= s.after {
			s.v.FailCheckpoint(c.Number, "the signed checkpoints before number %d are missing", c.Number)
		}
	}
	s.checkGrowth(c)
	s.checkPruning(c)
	s.vouch(c)
	name := nameOf(c)
	s.v.Expect(name, checkpoint.LinkOf(c.Changes), checkpoint.LinkOf(c.Decisions))
	for _, link := range c.Stored {
		s.v.Expect(name, logged.Link{}, link)
	}
	return c
}

// checkGrowth finds a log that was shorter for c than its signer knew it to be. That takes none of the rows.
func (s *Signatures) checkGrowth(c *checkpoint.Signed) {
	var rows, revisions uint64
	if s.last != nil && s.last.Series == c.Series && s.last.Number < c.Number {
		rows, revisions = s.last.Decisions.Seq, s.last.Changes.Seq
	}
	for _, link := range c.Stored {
		rows = max(rows, link.Seq)
	}
	if end := c.Decisions.Seq; end < rows {
		s.v.Fail(end+1, "the tail was cut: the rows %d to %d were gone at %s", end+1, rows, nameOf(c))
	}
	if end := c.Changes.Seq; end < revisions {
		addBreak(&s.v.Result, inChanges, end+1, "the tail was cut: the revisions %d to %d were gone at %s", end+1,
			revisions, nameOf(c))
	}
}

// checkPruning finds a removal that is passed off as pruning. Whoever can write to the database can add the row that
// excuses it, but cannot make the checkpoints older. It goes by the shortest retention of the rows' life, since the
// node that pruned them may not yet have been given a longer one.
func (s *Signatures) checkPruning(c *checkpoint.Signed) {
	const clocksDiffer, forever = time.Minute, time.Duration(math.MaxInt64)
	if c.Decisions.Seq < s.v.Pruned {
		s.early, s.retention = c, forever
	}
	if c.Retention > 0 {
		s.retention = min(s.retention, c.Retention)
	}
	if s.early == nil || c.Pruned < s.v.Pruned || c == s.early {
		return
	}
	if c.Time.Sub(s.early.Time) < s.retention-min(clocksDiffer, s.retention/2) {
		s.v.Fail(s.v.Pruned, "rows up to %d were removed though the retention would have kept them: "+
			"the last of them is younger than %s", s.v.Pruned, nameOf(s.early))
	}
	s.early = nil
}

func (s *Signatures) vouch(c *checkpoint.Signed) {
	s.unvouched.Checkpoints++
	if s.unvouched.Since.IsZero() {
		s.unvouched.Since = c.Time
	}
	if c.Decisions.Seq <= s.through {
		s.unvouched.Seq = c.Decisions.Seq
	}
	s.last, s.lastOK = c, s.trusted[c.Key]
	if !s.lastOK {
		return
	}
	delete(s.unused, c.Key)
	if c.NextKey != "" {
		s.trusted[c.NextKey] = true
	}
	total := &s.v.Signed
	if total.Since.IsZero() || s.unvouched.Since.Before(total.Since) {
		total.Since = s.unvouched.Since
	}
	total.Checkpoints += s.unvouched.Checkpoints
	total.Revision, total.Seq = max(total.Revision, c.Changes.Seq), max(total.Seq, s.unvouched.Seq)
	s.unvouched = Vouched{}
}

// endRun gives up on the notes that no later one can vouch for.
func (s *Signatures) endRun() {
	if s.unvouched.Checkpoints > 0 {
		s.strangers[s.last.Key] += s.unvouched.Checkpoints
	}
	s.unvouched = Vouched{}
}

// LastTrusted reports whether a trusted key has signed the last note.
func (s *Signatures) LastTrusted() bool { return s.lastOK }

// End says that there are no more notes.
func (s *Signatures) End() {
	s.endRun()
	for _, key := range slices.Sorted(maps.Keys(s.strangers)) {
		s.v.Note("%d of the checkpoints are signed with %s, which was not given with --key, so they prove "+
			"nothing here. It may be the key of another node, or of the server before a restore.",
			s.strangers[key], key)
	}
	for _, key := range slices.Sorted(maps.Keys(s.unused)) {
		s.v.Note("No checkpoint here is signed with %s. If that key has signed any of these rows, "+
			"its checkpoints were removed.", key)
	}
}

// Missing reports that a checkpoint which is known to have been signed is not among the notes.
func (s *Signatures) Missing(c *checkpoint.Signed) {
	s.v.FailCheckpoint(c.Number, "%s, the last that this server made, is missing from the database", nameOf(c))
	s.Add(c.Text)
}
