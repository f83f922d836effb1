package checkpoint

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

const (
	origin  = "telos checkpoint"
	version = 1
	none    = "-"
)

// Mark is the last row of a log.
type Mark = restapi.Mark

// LinkOf returns m without its time.
func LinkOf(m Mark) logged.Link { return logged.Link{Seq: m.Seq, Hash: m.Hash} }

// Statement is what a checkpoint says.
type Statement struct {
	Series             string
	Number             uint64 // from 1
	Previous           string // the Hash of the note before
	Time               time.Time
	Changes, Decisions Mark
	Stored             []logged.Link // rows as the signer stored them, where Decisions is only the database's word
	Pruned             uint64        // the last row of the decision log that is gone
	Retention          time.Duration
	Evidence           *Evidence // set on the note that closes an export
	Key                string    // that signs this
	NextKey            string    // that signs from the next on, if it is another
}

// Evidence says what an export holds.
type Evidence struct {
	After      uint64      // the row of the decision log before its first
	Through    logged.Link // its last row
	Groundless uint64      // the last row that was logged without all that decided it
}

// Signed is a checkpoint whose signature is that of the key it names. Whether that key is trusted is another matter.
type Signed struct {
	Statement
	Text string
}

// Hash returns what the next note names s by.
func (s *Signed) Hash() string {
	sum := sha256.Sum256([]byte(s.Text))
	return hex.EncodeToString(sum[:])
}

func orNone(text string) string {
	if text == "" {
		return none
	}
	return text
}

func (s *Statement) text() string {
	var b strings.Builder
	when := func(at time.Time) string { return at.UTC().Format(time.RFC3339Nano) }
	fmt.Fprintf(&b, "%s %d\n", origin, version)
	fmt.Fprintf(&b, "series %s %d %s\ntime %s\n", s.Series, s.Number, orNone(s.Previous), when(s.Time))
	fmt.Fprintf(&b, "changes %d %s %s\n", s.Changes.Seq, orNone(s.Changes.Hash), when(s.Changes.Time))
	fmt.Fprintf(&b, "decisions %d %s %s\n", s.Decisions.Seq, orNone(s.Decisions.Hash), when(s.Decisions.Time))
	for _, link := range s.Stored {
		fmt.Fprintf(&b, "stored %d %s\n", link.Seq, link.Hash)
	}
	fmt.Fprintf(&b, "pruned %d %s\nkey %s\n", s.Pruned, s.Retention, s.Key)
	if s.NextKey != "" {
		fmt.Fprintf(&b, "next-key %s\n", s.NextKey)
	}
	if e := s.Evidence; e != nil {
		fmt.Fprintf(&b, "evidence %d %d %s %d\n", e.After, e.Through.Seq, orNone(e.Through.Hash), e.Groundless)
	}
	return b.String()
}

// Sign returns s as a note.
func (k *Key) Sign(s Statement) (*Signed, error) {
	// The hashes come from the database, which must not get to add a line of its own.
	links := append([]logged.Link{LinkOf(s.Changes), LinkOf(s.Decisions)}, s.Stored...)
	if s.Evidence != nil {
		links = append(links, s.Evidence.Through)
	}
	for _, link := range links {
		if !hashForm.MatchString(link.Hash) {
			return nil, fmt.Errorf("what the database has as the hash of row or revision %d is not a hash", link.Seq)
		}
	}
	s.Key = k.Public
	text, err := note.Sign(&note.Note{Text: s.text()}, k.signer)
	if err != nil {
		return nil, err
	}
	return Open(string(text))
}

var (
	seriesName = regexp.MustCompile(`^[A-Z2-7]{26}$`)
	hashForm   = regexp.MustCompile(`^([0-9a-f]{64})?$`)
	errForm    = errors.New("it is not a signed checkpoint of Telos")
)

// Open reads a note, and checks its signature against the key that it names.
func Open(text string) (*Signed, error) {
	body, _, _ := strings.Cut(text, "\n\n")
	var written int
	if _, err := fmt.Sscanf(body, origin+" %d", &written); err != nil {
		return nil, errForm
	}
	if written > version {
		return nil, fmt.Errorf("it has version %d and this Telos knows up to %d", written, version)
	}
	s := &Signed{Statement: parse(body), Text: text}
	verifier, err := note.NewVerifier(s.Key)
	if err != nil || s.text() != body+"\n" || !seriesName.MatchString(s.Series) {
		return nil, errForm
	}
	opened, err := note.Open([]byte(text), note.VerifierList(verifier))
	if err != nil || opened.Text != body+"\n" {
		return nil, errors.New("its signature does not match")
	}
	return s, nil
}

// parse ignores what it cannot read, since Open writes the result out again and compares.
func parse(body string) (s Statement) {
	moment := func(text string) time.Time {
		at, _ := time.Parse(time.RFC3339Nano, text)
		return at
	}
	for line := range strings.SplitSeq(body, "\n") {
		var word string
		switch name, rest, _ := strings.Cut(line, " "); name {
		case "series":
			_, _ = fmt.Sscan(rest, &s.Series, &s.Number, &word)
			s.Previous = strings.TrimPrefix(word, none)
		case "time":
			s.Time = moment(rest)
		case "changes", "decisions":
			mark := map[string]*Mark{"changes": &s.Changes, "decisions": &s.Decisions}[name]
			_, _ = fmt.Sscan(rest, &mark.Seq, &mark.Hash, &word)
			mark.Hash, mark.Time = strings.TrimPrefix(mark.Hash, none), moment(word)
		case "stored":
			var link logged.Link
			_, _ = fmt.Sscan(rest, &link.Seq, &link.Hash)
			s.Stored = append(s.Stored, link)
		case "pruned":
			_, _ = fmt.Sscan(rest, &s.Pruned, &word)
			s.Retention, _ = time.ParseDuration(word)
		case "key":
			s.Key = rest
		case "next-key":
			s.NextKey = rest
		case "evidence":
			s.Evidence = &Evidence{}
			_, _ = fmt.Sscan(rest, &s.Evidence.After, &s.Evidence.Through.Seq, &word, &s.Evidence.Groundless)
			s.Evidence.Through.Hash = strings.TrimPrefix(word, none)
		}
	}
	return s
}

// Split returns the notes of a file that holds one after another.
func Split(file string) (notes []string) {
	for part := range strings.SplitSeq("\n"+file, "\n"+origin+" ") {
		if strings.TrimSpace(part) != "" {
			notes = append(notes, origin+" "+strings.TrimRight(part, "\n")+"\n")
		}
	}
	return notes
}
