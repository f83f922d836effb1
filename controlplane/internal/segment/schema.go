// Package segment is the form in which the decision log keeps its rows for good: a Parquet file of many batches, in
// the order of their topics. docs/formats.md has its columns.
package segment

import (
	"sort"

	"github.com/parquet-go/parquet-go"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

const (
	version   = 1
	headerKey = "telos"
)

// record gives the file's columns. A row's last time is first plus duration_us: as a column of its own it would
// repeat first, and make a fleet's log half as large again. The packed numbers are random, so compressing gains
// nothing.
type record struct {
	Topic     string `parquet:"topic,delta,zstd"`
	Seq       int64  `parquet:"seq,delta"`
	First     int64  `parquet:"first,timestamp(microsecond),delta"`
	Duration  int64  `parquet:"duration_us,delta,zstd"`
	Count     int64  `parquet:"count,delta,zstd"`
	Revision  int64  `parquet:"revision,delta,zstd"`
	Allowed   bool   `parquet:"allowed,zstd"`
	Kind      string `parquet:"kind,dict,zstd"`
	Client    string `parquet:"client,dict,zstd"`
	Principal string `parquet:"principal,dict,zstd"`
	Purpose   string `parquet:"purpose,dict,zstd"`
	Reason    string `parquet:"reason,dict,zstd"`
	Basis     string `parquet:"basis,dict,zstd"`
	Detail    string `parquet:"detail,dict,zstd"`
	Node      string `parquet:"node,dict,zstd"`
}

// The places of record's columns.
const (
	topicColumn = iota
	seqColumn
	firstColumn
	durationColumn
	countColumn
	revisionColumn
	allowedColumn
	firstNameColumn // the rest hold a shape's names

	nameColumns = 8
	columns     = firstNameColumn + nameColumns
)

var schema = parquet.SchemaOf(record{})

func namesOf(s *logged.Shape) [nameColumns]string {
	return [...]string{
		string(s.Kind), s.Client, s.Principal, string(s.Purpose), string(s.Reason), string(s.Basis), s.Detail, s.Node,
	}
}

func shapeOf(names [nameColumns]string, allowed bool) logged.Shape {
	return logged.Shape{
		Kind: policies.DecisionKind(names[0]), Client: names[1], Principal: names[2],
		Purpose: policies.Purpose(names[3]),
		Verdict: policies.Verdict{Allowed: allowed, Reason: policies.Reason(names[4])},
		Basis:   policies.Basis(names[5]), Detail: names[6], Node: names[7],
	}
}

// Marks are links of the chain within a part of the log: that of the row before it, those at which its batches
// ended, and that of its last row. Hashes can be worked out from any of them, and a break is found between two.
type Marks []logged.Link

// Before returns the link of the row before the part.
func (m Marks) Before() logged.Link { return m[0] }

// End returns the link of the part's last row.
func (m Marks) End() logged.Link { return m[len(m)-1] }

// Around returns the last mark before a row of the part, and the first at or after it.
func (m Marks) Around(seq uint64) (before, end logged.Link) {
	i := 1 + sort.Search(len(m)-2, func(i int) bool { return m[i+1].Seq >= seq })
	return m[i-1], m[i]
}

// With returns m with a further link. One that follows the last closely replaces it, since a mark takes as much
// room as ten rows.
func (m Marks) With(link logged.Link) Marks {
	const leastApart = 1024
	if n := len(m); n >= 2 && link.Seq-m[n-2].Seq <= leastApart {
		m = m[:n-1]
	}
	return append(m, link)
}

// header is the value of headerKey in the file's metadata.
type header struct {
	Version int   `json:"version"`
	Marks   Marks `json:"marks"`
}
