package store

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// importBody is how an Import is stored. In the first format of the log a value is text, so a node of the first release
// cannot read this and stops following. It would pass over a mere unknown kind, and deliver by outdated reservations.
type importBody struct {
	Kind  policies.ChangeKind `json:"kind"`
	Value *Import             `json:"value"`
}

const (
	importStart  = `{"kind":"import","value":{`
	reserveStart = `{"kind":"reserve","filter":"`
)

func (r *Record) encode() (string, error) {
	var stored any = r
	if r.Kind == policies.Import {
		stored = importBody{r.Kind, r.Import}
	}
	body, err := json.Marshal(stored)
	return string(body), err
}

// ImportIn returns the Import that a body holds, or nil.
func ImportIn(body string) *Import {
	var stored importBody
	if !strings.HasPrefix(body, importStart) || json.Unmarshal([]byte(body), &stored) != nil {
		return nil
	}
	return stored.Value
}

// decoder reads bodies. A fleet has a million reservations and few different lists of purposes, so it decodes each list
// once, and the records share it.
type decoder struct {
	terms map[string]policies.Terms // by their JSON
}

func (d *decoder) decode(body string, r *Record) error {
	*r = Record{}
	if d.plainReservation(body, &r.Change) {
		return nil
	}
	r.Import = ImportIn(body)
	if r.Import != nil {
		r.Kind = policies.Import
		return nil
	}
	var general Record // apart from r, which then need not be on the heap
	err := json.Unmarshal([]byte(body), &general)
	if err == nil && general.Kind == policies.Import {
		err = fmt.Errorf("%.80q does not name an import", body)
	}
	*r = general
	return err
}

func (d *decoder) decodeEntry(e *Entry) error {
	if err := d.decode(e.Body, &e.Record); err != nil {
		return fmt.Errorf("revision %d of the change log: %w", e.Revision, err)
	}
	e.Record.Revision = e.Revision
	return nil
}

// plainReservation reads a reservation as encode writes it, if no text in it needed an escape. Every quotation mark
// then begins or ends a text.
func (d *decoder) plainReservation(body string, c *policies.Change) bool {
	rest, isReserve := strings.CutPrefix(body, reserveStart)
	rest, closed := strings.CutSuffix(rest, "}")
	if !isReserve || !closed || strings.Contains(rest, `\`) {
		return false
	}
	filter, rest, ended := strings.Cut(rest, `"`)
	rest, note := cutLastText(rest, `,"note":"`)
	rest, expiry := cutLastText(rest, `,"expires_at":"`)
	terms, plain := d.termsOf(rest)
	var expiresAt time.Time
	if !ended || !plain || expiry != "" && expiresAt.UnmarshalText([]byte(expiry)) != nil {
		return false
	}
	// The texts are copied so that they do not keep the whole body in memory.
	c.Kind, c.Filter, c.Note = policies.Reserve, policies.Filter(strings.Clone(filter)), strings.Clone(note)
	c.Allow, c.Prohibit, c.ExpiresAt = terms.Allow, terms.Prohibit, expiresAt
	return true
}

// cutLastText takes the last of some fields away, if it is a text that follows opening.
func cutLastText(fields, opening string) (rest, text string) {
	inner, isText := strings.CutSuffix(fields, `"`)
	start := strings.LastIndexByte(inner, '"') + 1
	rest, named := strings.CutSuffix(inner[:start], opening)
	if !isText || !named {
		return fields, ""
	}
	return rest, inner[start:]
}

// termsOf reads fields that each follow a comma, if they are lists of purposes and nothing else.
func (d *decoder) termsOf(fields string) (policies.Terms, bool) {
	const mostKept = 4096
	if known, ok := d.terms[fields]; ok || fields == "" {
		return known, true
	}
	var terms policies.Terms
	strict := json.NewDecoder(strings.NewReader("{" + fields[1:] + "}"))
	strict.DisallowUnknownFields()
	if fields[0] != ',' || strict.Decode(&terms) != nil || strict.InputOffset() != int64(len(fields)+1) {
		return terms, false
	}
	if d.terms == nil || len(d.terms) == mostKept {
		d.terms = map[string]policies.Terms{}
	}
	d.terms[strings.Clone(fields)] = terms
	return terms, true
}
