package wal

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

func randomDecisions(random *rand.Rand, count int) []policies.Decision {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	decisions := make([]policies.Decision, count)
	for i := range decisions {
		d := delivery(pick("", "€/", "nul\x00", "\xff", strings.Repeat("long/", 100)) + fmt.Sprint(random.IntN(count)))
		d.Client, d.Principal, d.Detail = pick("a", "a", "a", "b"), pick("", "", "", "p"), pick("", "", "", "why")
		d.Purpose, d.Basis = policies.Purpose(pick("x", "x", "y")), policies.Basis(pick("", "", "", "message"))
		d.Verdict = policies.Verdict{Allowed: random.IntN(8) > 0, Reason: policies.Reason(pick("r", "r", "r", "s"))}
		d.Revision, d.Count = random.Uint64N(3), 1+random.Uint64N(2)*random.Uint64N(1000)
		d.First = d.First.Add(time.Duration(random.IntN(3_000_000)) * time.Microsecond)
		d.Last = d.First.Add(time.Duration(random.IntN(2)) * time.Millisecond)
		decisions[i] = d
	}
	return decisions
}

// throughABatch returns the rows of folder as the database would give them back.
func throughABatch(tb testing.TB, folder *Folder) *logged.Table {
	tb.Helper()
	reader, err := batch.Open(batch.Encode(folder.Take()), 1)
	must(tb, err)
	table, err := reader.Table()
	must(tb, err)
	return table
}

func TestEveryDecisionIsCountedOnceOnItsWayIntoABatch(t *testing.T) {
	t.Parallel()
	type key struct {
		logged.Shape
		topic    string
		revision uint64
		second   int64
	}
	folder := NewFolder("n")
	for seed := range uint64(15) {
		decisions := randomDecisions(rand.New(rand.NewPCG(seed, 0)), 1<<seed)
		want, got := map[key]uint64{}, map[key]uint64{}
		for _, d := range decisions {
			shape := logged.Shape{
				Node: "n", Kind: d.Kind, Client: d.Client, Principal: d.Principal, Purpose: d.Purpose,
				Verdict: d.Verdict, Basis: d.Basis, Detail: d.Detail,
			}
			want[key{shape, logged.Storable(d.Topic), d.Revision, d.First.Unix()}] += d.Count
		}
		folder.Reset()
		for frame, rest := []byte(nil), decisions; len(rest) > 0; {
			frame, rest = NewFrame(frame, rest)
			if !folder.Add(frame[frameHead:]) {
				t.Fatalf("seed %d: a frame cannot be read", seed)
			}
		}
		table := throughABatch(t, folder)
		for i := range table.Rows {
			row := &table.Rows[i]
			got[key{table.Shapes[row.Shape], string(table.Topic(row)), row.Revision, row.First / 1e6}] += row.Count
		}
		if !maps.Equal(got, want) {
			t.Errorf("seed %d: the batch has %d different decisions, want %d, or other counts",
				seed, len(got), len(want))
		}
	}
}

// Whatever a frame holds, the rows that are read from it make a batch that can be read.
func FuzzFrame(f *testing.F) {
	for seed := range uint64(4) {
		frame, _ := NewFrame(nil, randomDecisions(rand.New(rand.NewPCG(seed, 0)), 1<<seed))
		f.Add(frame[frameHead:])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		folder := NewFolder("n")
		folder.Add(body)
		if folder.Rows() > 0 && len(throughABatch(t, folder).Rows) != folder.Rows() {
			t.Errorf("the batch does not have all of %d rows", folder.Rows())
		}
	})
}
