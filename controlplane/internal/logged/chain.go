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
func Digest(d *Decision, previous string) string {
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

// appendNumber is appendField for a number in decimal.
func appendNumber(dst []byte, n int64) []byte {
	at := len(dst) + 8
	dst = strconv.AppendInt(binary.BigEndian.AppendUint64(dst, 0), n, 10)
	dst[at-1] = byte(len(dst) - at)
	return dst
}

// Chain works out the hashes of one row after another. Formatting a row takes nearly as long as hashing it, so it
// keeps what rows have in common.
type Chain struct {
	seq  uint64
	hash []byte // in hex
	data []byte

	shape                   Shape
	beforeTopic, afterTopic []byte // the fields of shape; afterTopic ends with revision and count
	revision, count         uint64
	seqs, times             decimals
}

// decimals formats numbers that mostly differ from the last in their last six digits alone.
type decimals struct {
	high  int64
	field []byte // without those digits
}

func (d *decimals) append(dst []byte, n int64) []byte {
	const low = 1_000_000
	if n < low {
		return appendNumber(dst, n)
	}
	if n/low != d.high {
		d.field = appendNumber(d.field[:0], n)
		d.high, d.field = n/low, d.field[:len(d.field)-6]
	}
	rest := uint32(n % low)
	digit := func(place uint32) byte { return '0' + byte(rest/place%10) }
	return append(append(dst, d.field...), digit(100_000), digit(10_000), digit(1000), digit(100), digit(10), digit(1))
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
	if s := &t.Shapes[r.Shape]; c.afterTopic == nil || r.Revision != c.revision || r.Count != c.count || *s != c.shape {
		c.shape, c.revision, c.count = *s, r.Revision, r.Count
		fields := appendField(appendField(c.beforeTopic[:0], s.Node), s.Kind)
		c.beforeTopic = appendField(appendField(fields, s.Client), s.Principal)
		fields = appendField(appendField(c.afterTopic[:0], s.Purpose), strconv.FormatBool(s.Allowed))
		fields = appendField(appendField(appendField(fields, s.Reason), s.Basis), s.Detail)
		c.afterTopic = appendNumber(appendNumber(fields, int64(r.Revision)), int64(r.Count))
	}
	data := append(c.seqs.append(appendField(c.data[:0], c.hash), int64(c.seq)), c.beforeTopic...)
	data = append(appendField(data, t.Topic(r)), c.afterTopic...)
	data = c.times.append(c.times.append(data, r.First), r.Last)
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
