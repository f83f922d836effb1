package store

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// The kinds of change that concern the control plane alone. Key names the token.
const (
	CreateToken policies.ChangeKind = "token"
	RevokeToken policies.ChangeKind = "revoke_token"
)

// Record is a change with what only the control plane needs of it. Its JSON
// form is stored, and covered by the hash chain.
type Record struct {
	policies.Change
	Modules     map[string]string `json:"modules,omitempty"`      // the Rego behind Policy
	Scope       string            `json:"scope,omitempty"`        // of a token
	Filters     []policies.Filter `json:"filters,omitempty"`      // of a token
	Since       uint64            `json:"since,omitempty"`        // the revision that created a principal
	NewPassword bool              `json:"new_password,omitempty"` // a principal's password was set or removed
	// Secret is the hash of a password or token. It is kept with the state and never in the log.
	Secret string `json:"-"`
	// Import is what a record of that kind stores in place of all the other fields.
	Import *Import `json:"-"`
}

// Via says how a change arrived.
type Via string

// The ways.
const (
	ViaREST    Via = "rest"
	ViaMQTT    Via = "mqtt"
	ViaStartup Via = "startup"
)

// Origin says who made a change.
type Origin struct {
	Author string // a token's or principal's name
	Client string // the MQTT client id, if any
	Via    Via
}

// Position is the place of an Entry in the log.
type Position struct {
	Revision uint64
	Seq      int
}

// Head is the end of the log.
type Head struct {
	Revision uint64
	At       time.Time
	Hash     string
}

// Entry is one row of the log.
type Entry struct {
	Position
	At time.Time
	Origin
	Record Record
	Body   string // Record as it is stored
	Hash   string
}

// Head returns the head of a log that ends with e.
func (e *Entry) Head() Head { return Head{e.Revision, e.At, e.Hash} }

// Digest returns the Hash that e must have if it follows a row with the hash
// previous: SHA-256 over the fields below, each after its length in 8 bytes.
func (e *Entry) Digest(previous string) string {
	data := make([]byte, 0, 256+len(e.Body))
	for _, field := range [...]string{
		previous, strconv.FormatUint(e.Revision, 10), strconv.Itoa(e.Seq), strconv.FormatInt(e.At.UnixMicro(), 10),
		e.Author, e.Client, string(e.Via), e.Body,
	} {
		data = append(binary.BigEndian.AppendUint64(data, uint64(len(field))), field...)
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Next returns records as the entries of the revision that follows h. Time
// never runs backwards in the log, whatever the clock does.
func (h Head) Next(origin Origin, records []Record, now time.Time) ([]Entry, error) {
	at := time.UnixMicro(max(now.UnixMicro(), h.At.UnixMicro())).UTC()
	entries, previous := make([]Entry, len(records)), h.Hash
	for i := range records {
		e := &entries[i]
		*e = Entry{Position: Position{h.Revision + 1, i}, At: at, Origin: origin, Record: records[i]}
		e.Record.Revision = e.Revision
		body, err := e.Record.encode()
		if err != nil {
			return nil, err
		}
		e.Body = body
		e.Hash = e.Digest(previous)
		previous = e.Hash
	}
	return entries, nil
}

// indexKey returns s in a form short enough for Postgres to index.
func indexKey(s string) string {
	if len(s) <= 512 && (len(s) < 2 || s[0] != '#') {
		return s
	}
	sum := sha256.Sum256([]byte(s))
	return "#" + hex.EncodeToString(sum[:])
}
