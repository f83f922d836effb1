package regopolicy

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/telos-mqtt/telos/policies"
)

// Of a topic level the Rego asks only whether it equals another, is empty, begins with "$" or holds a wildcard. Of a
// time it asks only whether it is before an expiry. So a delivery keeps its ruling if its levels are numbered in the
// order they appear and its times are reduced to before, at and after. "cars/7/gps" under "cars/7/#" and "cars/8/gps"
// under "cars/8/#" both become "0/1/2" under "0/1/#", and the Rego still does the matching.

// canonicalTime stands for the time of every Moment.
var canonicalTime = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// caseKey is equal for deliveries with the same canonical form.
type caseKey struct {
	now, published *policies.Policy
	rest           string
}

// canonicalizer brings one delivery at a time to its canonical form.
type canonicalizer struct {
	names []string // the levels so far
	buf   []byte
}

// appendRenamed appends a topic or filter with its levels numbered. Unless learn is set, all new levels get one number.
func (c *canonicalizer) appendRenamed(b []byte, path string, learn bool) []byte {
	for level := range strings.SplitSeq(path, "/") {
		if level == "" || strings.ContainsAny(level, "+#\x00") {
			b = append(append(b, level...), '/')
			continue
		}
		number := slices.Index(c.names, level)
		if number < 0 && learn {
			number, c.names = len(c.names), append(c.names, level)
		}
		if level[0] == '$' {
			b = append(b, '$')
		}
		b = append(strconv.AppendInt(b, int64(number), 10), '/')
	}
	return b[:len(b)-1]
}

// renamed is for a path that key has seen.
func renamed[S ~string](c *canonicalizer, path S) S {
	return S(c.appendRenamed(nil, string(path), false))
}

// key writes down all that question uses. Each text and list is led by its length, so no two cases read alike.
func (c *canonicalizer) key(d *Delivery, granted *policies.Role) caseKey {
	c.names, c.buf = c.names[:0], c.buf[:0]
	c.path(d.Topic, true)
	c.path(string(d.Filter), true)
	c.purposes(d.Purpose)
	c.number(len(d.Narrowing))
	for _, terms := range d.Narrowing {
		c.purposes(terms.Allow...)
		c.purposes(terms.Prohibit...)
	}
	key := caseKey{now: d.Now.Policy}
	c.moment(&d.Now)
	c.flag(d.Published != nil)
	if d.Published != nil {
		key.published = d.Published.Policy
		c.moment(d.Published)
	}
	c.flag(granted != nil)
	if granted != nil {
		c.flag(granted.Admin)
		c.purposes(granted.Purposes...)
		for _, grant := range granted.Subscribe {
			c.path(grant, false) // a grant is compared with the topic alone
		}
	}
	key.rest = string(c.buf)
	return key
}

func (c *canonicalizer) moment(m *Moment) {
	c.flag(m.Settings.Strict)
	c.flag(m.Settings.ProhibitAncestors)
	c.purposes(policies.Purpose(m.Settings.Mode))
	c.number(len(m.Reservations))
	for i := range m.Reservations {
		r := &m.Reservations[i]
		c.path(string(r.Filter), true)
		c.purposes(r.Allow...)
		c.purposes(r.Prohibit...)
		c.flag(r.ExpiresAt.IsZero())
		c.number(1 + r.ExpiresAt.Compare(m.At))
	}
	c.number(len(m.Withdrawals))
	for _, w := range m.Withdrawals {
		c.path(string(w.Filter), true)
		c.purposes(w.Purposes...)
	}
}

func (c *canonicalizer) number(n int) { c.buf = binary.AppendUvarint(c.buf, uint64(n)) }

func (c *canonicalizer) flag(set bool) { c.buf = strconv.AppendBool(c.buf, set) }

func (c *canonicalizer) path(path string, learn bool) {
	start := len(c.buf)
	c.buf = c.appendRenamed(append(c.buf, 0, 0, 0, 0), path, learn)
	binary.BigEndian.PutUint32(c.buf[start:], uint32(len(c.buf)-start))
}

func (c *canonicalizer) purposes(list ...policies.Purpose) {
	c.number(len(list))
	for _, p := range list {
		c.number(len(p))
		c.buf = append(c.buf, p...)
	}
}

// question returns the state and the input for the delivery that key has just seen.
func (c *canonicalizer) question(d *Delivery, granted *policies.Role) (*state, map[string]any) {
	now := timestamp(canonicalTime)
	st, input := c.state(&d.Now, d.Purpose), map[string]any{"topic": renamed(c, d.Topic), "purpose": d.Purpose,
		"now": now}
	if d.Filter != "" {
		input["filter"] = renamed(c, d.Filter)
	}
	if len(d.Narrowing) > 0 {
		input["narrowing"] = d.Narrowing
	}
	if d.Published != nil {
		input["published"] = map[string]any{"at": now, "state": c.state(d.Published, d.Purpose)}
	}
	if granted != nil {
		role := policies.Role{Admin: granted.Admin, Purposes: granted.Purposes}
		for _, grant := range granted.Subscribe {
			role.Subscribe = append(role.Subscribe, renamed(c, grant))
		}
		st.Roles = map[string]policies.Role{"granted": role}
		input["principal"], input["roles"] = "subscriber", []string{"granted"}
	}
	return st, input
}

func (c *canonicalizer) state(m *Moment, claimed policies.Purpose) *state {
	st := emptyState(m.Settings, m.Policy.Hierarchy)
	for _, r := range m.Reservations {
		r.Filter = renamed(c, r.Filter)
		if !r.ExpiresAt.IsZero() {
			r.ExpiresAt = canonicalTime.Add(time.Duration(r.ExpiresAt.Compare(m.At)))
		}
		st.reserve(r)
	}
	for _, w := range m.Withdrawals {
		w.Filter = renamed(c, w.Filter)
		st.withdraw(w)
	}
	st.Unicode.learn(claimed)
	if utf8.RuneCountInString(string(claimed)) == len(claimed) {
		st.Unicode.Folds = map[string]string{} // it is large, and ASCII has no use for it
	}
	return st
}
