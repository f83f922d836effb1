package chart

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// MostNodes is how many topics, and how many recipients, are drawn by name.
const MostNodes = 8

const (
	inkHeight = 160.0 // of all the ribbons that leave the topics
	thinnest  = 1.5
	nodeGap   = 28.0 // room for a label
	topicX    = 20.0
	purposeX  = 52.0
	clientX   = 82.0
	stopX     = 50.4 // where a denied ribbon ends, short of its purpose
	// rest is the name of the node for those not drawn by name. No name in UTF-8 equals it or sorts after it.
	rest = "\xff\xff"
)

// Flow shows messages going from topics through purposes to recipients.
type Flow struct {
	Height                       float64
	Topics, Purposes, Recipients []*Node
	Ribbons                      []*Ribbon
}

// Node is a topic filter, a purpose or a recipient.
type Node struct {
	restapi.Totals
	Name         string
	Colour       int
	X, Y, Height float64

	in, out float64 // the thickness of the ribbons on each side
}

// Rest reports whether the node stands for all that are not drawn by name.
func (n *Node) Rest() bool { return n.Name == rest }

// Middle is where a label beside the node goes.
func (n *Node) Middle() float64 { return n.Y + n.Height/2 }

// Ribbon joins two nodes. One that is Denied stops short of its purpose.
type Ribbon struct {
	Path         string
	Colour       int
	Denied       bool
	Count        uint64
	End, Y, Size float64 // where it ends

	from, to *Node
}

// column makes the nodes of one column as they are asked for.
type column struct {
	named map[string]int // the colours of those drawn by name
	nodes map[string]*Node
}

func (c column) count(name string, t restapi.Totals) *Node {
	colour, ok := c.named[name]
	if !ok {
		name = rest
	}
	if c.nodes[name] == nil {
		c.nodes[name] = &Node{Name: name, Colour: colour}
	}
	n := c.nodes[name]
	n.Delivered, n.Denied = n.Delivered+t.Delivered, n.Denied+t.Denied
	return n
}

func (c column) sorted() []*Node {
	return slices.SortedFunc(maps.Values(c.nodes), func(a, b *Node) int {
		return cmp.Compare(sortName(a.Name), sortName(b.Name))
	})
}

// busiest returns a column that names the heaviest.
func busiest(weights map[string]uint64) column {
	names := slices.SortedFunc(maps.Keys(weights), func(a, b string) int {
		return cmp.Or(cmp.Compare(weights[b], weights[a]), cmp.Compare(a, b))
	})
	c := column{map[string]int{}, map[string]*Node{}}
	for _, name := range names[:min(len(names), MostNodes)] {
		c.named[name] = 0
	}
	return c
}

// NewFlow lays out flows, in the colours of keys.
func NewFlow(flows []*restapi.Flow, keys []Key) Flow {
	byTopic, byClient := map[string]uint64{}, map[string]uint64{}
	for _, f := range flows {
		byTopic[f.Topic] += f.Delivered + f.Denied
		byClient[f.Client] += f.Delivered
	}
	topics, purposes, clients := busiest(byTopic), busiest(nil), busiest(byClient)
	for _, key := range keys {
		if !key.Rest {
			purposes.named[string(key.Purpose)] = key.Colour
		}
	}
	var picture Flow
	var total uint64
	for _, f := range flows {
		topic, purpose := topics.count(f.Topic, f.Totals), purposes.count(string(f.Purpose), f.Totals)
		picture.join(topic, purpose, purpose.Colour, true, f.Denied)
		picture.join(topic, purpose, purpose.Colour, false, f.Delivered)
		total += f.Delivered + f.Denied
		if f.Delivered > 0 {
			picture.join(purpose, clients.count(f.Client, restapi.Totals{Delivered: f.Delivered}), purpose.Colour,
				false, f.Delivered)
		}
	}
	picture.Topics, picture.Purposes, picture.Recipients = topics.sorted(), purposes.sorted(), clients.sorted()
	picture.place(inkHeight / float64(max(total, 1)))
	return picture
}

func (f *Flow) join(from, to *Node, colour int, denied bool, count uint64) {
	i := slices.IndexFunc(f.Ribbons, func(r *Ribbon) bool { return r.from == from && r.to == to && r.Denied == denied })
	if i >= 0 {
		f.Ribbons[i].Count += count
	} else if count > 0 {
		f.Ribbons = append(f.Ribbons, &Ribbon{Colour: colour, Denied: denied, Count: count, from: from, to: to})
	}
}

func (f *Flow) place(scale float64) {
	for _, r := range f.Ribbons {
		r.Size = max(float64(r.Count)*scale, thinnest)
		r.from.out += r.Size
		r.to.in += r.Size
	}
	f.Height = max(stack(f.Topics), stack(f.Purposes), stack(f.Recipients)) + nodeGap/2
	f.centre(f.Topics, topicX)
	f.centre(f.Purposes, purposeX)
	// Recipients stand in the order of their first purposes, so that few ribbons cross.
	source := map[*Node]float64{}
	for _, r := range f.Ribbons {
		source[r.to] = min(cmp.Or(source[r.to], f.Height), r.from.Y)
	}
	slices.SortStableFunc(f.Recipients, func(a, b *Node) int { return cmp.Compare(source[a], source[b]) })
	f.centre(f.Recipients, clientX)

	last := map[bool]int{true: 1}
	slices.SortFunc(f.Ribbons, func(a, b *Ribbon) int {
		return cmp.Or(cmp.Compare(a.to.Y, b.to.Y), last[a.Denied]-last[b.Denied], cmp.Compare(a.from.Y, b.from.Y))
	})
	leaving, entering := map[*Node]float64{}, map[*Node]float64{}
	for _, r := range f.Ribbons {
		r.End, r.Y = r.to.X, r.to.Y+entering[r.to]
		if r.Denied {
			r.End = stopX
		}
		x, y := r.from.X, r.from.Y+leaving[r.from]
		r.Path = fmt.Sprintf("M%.2[1]f %.1[2]fC%.2[3]f %.1[2]f %.2[3]f %.1[5]f %.2[4]f %.1[5]fV%.1[6]fC%.2[3]f "+
			"%.1[6]f %.2[3]f %.1[7]f %.2[1]f %.1[7]fZ",
			x, y, (x+r.End)/2, r.End, r.Y, r.Y+r.Size, y+r.Size)
		leaving[r.from] += r.Size
		entering[r.to] += r.Size
	}
}

// stack puts nodes one below the other, and returns where the last ends.
func stack(nodes []*Node) (y float64) {
	for _, n := range nodes {
		n.Y, n.Height = y+nodeGap, max(n.in, n.out)
		y = n.Y + n.Height
	}
	return y
}

func (f *Flow) centre(nodes []*Node, x float64) {
	shift := (f.Height - nodeGap/2 - stack(nodes)) / 2
	for _, n := range nodes {
		n.X, n.Y = x, n.Y+shift
	}
}
