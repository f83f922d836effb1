package logged

import (
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/varint"
	"github.com/telos-mqtt/telos/internal/shipped/grounds"
	"github.com/telos-mqtt/telos/policies"
)

// Shape is a row without its topic, revision, count and times. A fleet has millions of rows and a few shapes, so
// each shape is stored, hashed and matched against a query once.
type Shape struct {
	Node      string
	Kind      policies.DecisionKind
	Client    string
	Principal string
	Purpose   policies.Purpose
	policies.Verdict
	Basis  policies.Basis
	Detail string
}

// Purposes returns every purpose that rows of this shape were made for.
func (s *Shape) Purposes() []policies.Purpose {
	all := []policies.Purpose{s.Purpose}
	if s.Kind == policies.DecidedDelivery && s.Detail != "" {
		others, _ := grounds.Parse(s.Detail)
		all = append(all, others...)
	}
	return all
}

// Storable returns s with all of its text Storable.
func (s Shape) Storable() Shape {
	s.Node, s.Kind, s.Client, s.Principal = Storable(s.Node), Storable(s.Kind), Storable(s.Client),
		Storable(s.Principal)
	s.Purpose, s.Reason, s.Basis, s.Detail = Storable(s.Purpose), Storable(s.Reason), Storable(s.Basis),
		Storable(s.Detail)
	return s
}

// LeastShapeBytes is what Append writes for an empty Shape.
const LeastShapeBytes = 9

// Append appends the form in which the write-ahead log and batches hold s.
func (s *Shape) Append(dst []byte) []byte {
	dst = varint.AppendText(varint.AppendText(varint.AppendBool(dst, s.Allowed), s.Node), s.Kind)
	dst = varint.AppendText(varint.AppendText(varint.AppendText(dst, s.Client), s.Principal), s.Purpose)
	return varint.AppendText(varint.AppendText(varint.AppendText(dst, s.Reason), s.Basis), s.Detail)
}

// ReadShape reads what Append wrote.
func ReadShape(r *varint.Reader) (s Shape) {
	s.Allowed, s.Node, s.Kind = r.Bool(), r.String(), policies.DecisionKind(r.String())
	s.Client, s.Principal, s.Purpose = r.String(), r.String(), policies.Purpose(r.String())
	s.Reason, s.Basis, s.Detail = policies.Reason(r.String()), policies.Basis(r.String()), r.String()
	return s
}

// Shapes numbers distinct shapes in the order in which it meets them.
type Shapes struct {
	List    []Shape
	numbers map[Shape]uint32
}

// Number returns the place of shape in List, which it adds it to if it is new.
func (s *Shapes) Number(shape Shape) uint32 {
	number, known := s.numbers[shape]
	if !known {
		if s.numbers == nil {
			s.numbers = map[Shape]uint32{}
		}
		number = uint32(len(s.List))
		if len(s.List) == cap(s.List) {
			s.List = slices.Grow(s.List, len(s.List)) // append's small steps would leave four times as much garbage
		}
		s.numbers[shape], s.List = number, append(s.List, shape)
	}
	return number
}

// Reset forgets the shapes, and keeps their room.
func (s *Shapes) Reset() {
	clear(s.numbers)
	clear(s.List)
	s.List = s.List[:0]
}
