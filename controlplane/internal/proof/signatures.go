package proof

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// Signatures checks signed checkpoints, which it is given by series and number.
type Signatures struct {
	v       *Verifier
	trusted map[string]bool
	after   uint64 // the decision log is at hand from this row on

	last      *checkpoint.Signed
	lastOK    bool    // a trusted key vouches for last
	unvouched Vouched // the notes since the last that one does, which the next will vouch for if it is trusted
	// early is the last note of the series that was signed before the last pruned row was stored.
	early     *checkpoint.Signed
	strangers map[string]uint64 // how many notes each key has signed that nothing vouches for
}

// Signatures begins on the checkpoints of a decision log whose rows are at hand after a seq.
func (v *Verifier) Signatures(keys []string, after uint64) *Signatures {
	s := &Signatures{v: v, trusted: map[string]bool{}, after: after, strangers: map[string]uint64{}}
	for _, key := range keys {
		s.trusted[key] = true
	}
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
		s.v.FailCheckpoint(c.Number, "the signed checkpoints after number %d and before %d are missing", s.last.Number, c.Number)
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
	s.checkPruning(c)
	s.vouch(c)
	s.v.Expect(nameOf(c), logged.Link{Seq: c.Changes.Seq, Hash: c.Changes.Hash}, logged.Link{Seq: c.Decisions.Seq, Hash: c.Decisions.Hash})
	return c
}

// checkPruning finds a removal that is passed off as pruning. Whoever can write to the database can add the row that
// excuses it, but cannot make the checkpoints older.
func (s *Signatures) checkPruning(c *checkpoint.Signed) {
	const clocksDiffer = time.Minute
	if c.Decisions.Seq < s.v.Pruned {
		s.early = c
	}
	if s.early == nil || c.Pruned < s.v.Pruned || c == s.early {
		return
	}
	if c.Retention == 0 || c.Time.Sub(s.early.Time) < c.Retention-min(clocksDiffer, c.Retention/2) {
		s.v.Fail(s.v.Pruned, "rows up to %d were removed though the retention would have kept them: %s was made before the last of them",
			s.v.Pruned, nameOf(s.early))
	}
	s.early = nil
}

func (s *Signatures) vouch(c *checkpoint.Signed) {
	if s.unvouched.Checkpoints++; s.unvouched.Since.IsZero() {
		s.unvouched.Since = c.Time
	}
	if s.last, s.lastOK = c, s.trusted[c.Key]; !s.lastOK {
		return
	}
	if c.NextKey != "" {
		s.trusted[c.NextKey] = true
	}
	total := &s.v.Signed
	if total.Since.IsZero() || s.unvouched.Since.Before(total.Since) {
		total.Since = s.unvouched.Since
	}
	total.Checkpoints += s.unvouched.Checkpoints
	total.Revision, total.Seq, s.unvouched = max(total.Revision, c.Changes.Seq), max(total.Seq, c.Decisions.Seq), Vouched{}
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
		s.v.Note("The key %s signed %d checkpoints. It is another node's or an earlier server's, and was not given with --key, "+
			"so they prove nothing here.", key, s.strangers[key])
	}
}

// Missing reports that a checkpoint which is known to have been signed is not among the notes.
func (s *Signatures) Missing(c *checkpoint.Signed) {
	s.v.FailCheckpoint(c.Number, "%s, the last that this server made, is missing from the database", nameOf(c))
	s.Add(c.Text)
}
