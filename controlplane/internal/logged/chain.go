package logged

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strconv"
)

// Link is a row's place and hash in the chain of decisions.
type Link struct {
	Seq  uint64 `json:"seq"`
	Hash string `json:"hash"`
}

// Digest returns the Hash that d must have if it follows a row with the hash previous: SHA-256 over the fields
// below, each after its length in 8 bytes. This is the formula of the manual; Chain is the fast way to the same.
func (d *Decision) Digest(previous string) string {
	data := make([]byte, 0, 512)
	for _, field := range [...]string{
		previous, strconv.FormatUint(d.Seq, 10), d.Node, string(d.Kind), d.Client, d.Principal, d.Topic,
		string(d.Purpose), strconv.FormatBool(d.Allowed), string(d.Reason), string(d.Basis), d.Detail,
		strconv.FormatUint(d.Revision, 10), strconv.FormatUint(d.Count, 10),
		strconv.FormatInt(d.First.UnixMicro(), 10), strconv.FormatInt(d.Last.UnixMicro(), 10),
	} {
		data = appendField(data, field)
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func appendField[S ~string | ~[]byte](dst []byte, field S) []byte {
	return append(binary.BigEndian.AppendUint64(dst, uint64(len(field))), field...)
}

func appendNumber(dst []byte, n int64) []byte {
	at := len(dst) + 8
	dst = strconv.AppendInt(binary.BigEndian.AppendUint64(dst, 0), n, 10)
	dst[at-1] = byte(len(dst) - at)
	return dst
}

// Chain works out the hashes of one row after another.
type Chain struct {
	seq  uint64
	hash []byte // in hex
	data []byte
}

// NewChain returns a Chain whose next row follows after.
func NewChain(after Link) *Chain { return &Chain{seq: after.Seq, hash: []byte(after.Hash)} }

// Link returns that of the last row.
func (c *Chain) Link() Link { return Link{c.seq, string(c.hash)} }

// Seq returns the place of the last row.
func (c *Chain) Seq() uint64 { return c.seq }

// Add takes a row of t as the next, whatever its Seq says.
func (c *Chain) Add(t *Table, r *Row) {
	c.seq++
	s := &t.Shapes[r.Shape]
	data := appendNumber(appendField(c.data[:0], c.hash), int64(c.seq))
	data = appendField(appendField(appendField(appendField(data, s.Node), s.Kind), s.Client), s.Principal)
	data = appendField(appendField(appendField(data, t.Topic(r)), s.Purpose), strconv.FormatBool(s.Allowed))
	data = appendField(appendField(appendField(data, s.Reason), s.Basis), s.Detail)
	data = appendNumber(appendNumber(data, int64(r.Revision)), int64(r.Count))
	first := len(data)
	data = appendNumber(data, r.First)
	if r.Last == r.First {
		data = append(data, data[first:]...)
	} else {
		data = appendNumber(data, r.Last)
	}
	sum := sha256.Sum256(data)
	c.data, c.hash = data, hex.AppendEncode(c.hash[:0], sum[:])
}

// End returns the link of the last row of t, if t follows after.
func (t *Table) End(after Link) Link {
	chain := NewChain(after)
	for i := range t.Rows {
		chain.Add(t, &t.Rows[i])
	}
	return chain.Link()
}
