package batch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/varint"
)

func randomTable(seed uint64, rows, longestTopic int) *logged.Table {
	random := rand.New(rand.NewPCG(seed, 0))
	decisions := make([]*logged.Decision, rows)
	for i := range decisions {
		first := time.UnixMicro(1_800_000_000_000_000 + random.Int64N(2_000_000))
		decisions[i] = &logged.Decision{
			Seq: uint64(i + 1), Client: fmt.Sprint(random.IntN(3)),
			Revision: random.Uint64N(3), Count: random.Uint64N(3),
			Topic: fmt.Sprint(random.IntN(rows), strings.Repeat("/", random.IntN(longestTopic)))[random.IntN(2):],
			First: first, Last: first.Add(time.Duration(random.IntN(3)-1) * time.Second), // a clock may be set back
		}
	}
	return logged.TableOf(decisions...)
}

func decode(data []byte) (*logged.Table, error) {
	reader, err := Open(data, 1)
	if err != nil {
		return nil, err
	}
	return reader.Table()
}

func sameRows(a, b *logged.Table) bool {
	return slices.EqualFunc(a.Rows, b.Rows, func(x, y logged.Row) bool {
		return a.Shapes[x.Shape] == b.Shapes[y.Shape] && string(a.Topic(&x)) == string(b.Topic(&y)) && x.Seq == y.Seq &&
			x.First == y.First && x.Last == y.Last && x.Revision == y.Revision && x.Count == y.Count
	})
}

func TestRowsComeBackAsTheyWereWritten(t *testing.T) {
	t.Parallel()
	sizes := [][2]int{{1, 1}, {2, 9}, {pageRows, 9}, {pageRows + 1, 9}, {3 * pageRows, 40}, {100, 65535}}
	for seed, size := range sizes {
		want := randomTable(uint64(seed), size[0], size[1])
		got, err := decode(Encode(want))
		if err != nil || !sameRows(got, want) {
			t.Errorf("%d rows with topics of up to %d bytes come back changed: %v", size[0], size[1], err)
		}
	}
}

func TestEveryDamagedOrMissingByteIsNoticed(t *testing.T) {
	t.Parallel()
	data := Encode(randomTable(1, 30, 9))
	for at := range data {
		changed := slices.Clone(data)
		changed[at] ^= 1 << (at % 8)
		for _, damaged := range [][]byte{changed, data[:at]} {
			_, err := decode(damaged)
			if !errors.Is(err, logged.ErrDamaged) {
				t.Fatalf("damage at byte %d gives %v", at, err)
			}
		}
	}
}

// The input is what a batch of one page has inside its packing and its checksum, which no fuzzer would get past.
func FuzzBatch(f *testing.F) {
	for seed := range uint64(4) {
		table := randomTable(seed, 1<<seed, 9)
		earliest, latest := table.Span()
		head := binary.AppendVarint(binary.AppendVarint(nil, earliest), latest)
		head = varint.Append(head, uint64(len(table.Shapes)))
		for i := range table.Shapes {
			head = table.Shapes[i].Append(head)
		}
		page := pageWriter{earliest: earliest}
		head = varint.Append(head, uint64(page.write(table, table.Rows)))
		bounds := varint.AppendText(varint.AppendText(nil, page.least), page.most)
		got, err := decode(assemble(head, bounds, page.topics, page.numbers))
		if err != nil || !sameRows(got, table) {
			f.Fatalf("the seed is no batch: %v", err)
		}
		f.Add(head, bounds, page.topics, page.numbers)
	}
	f.Fuzz(func(t *testing.T, head, bounds, topics, numbers []byte) {
		table, err := decode(assemble(head, bounds, topics, numbers))
		if err != nil && !errors.Is(err, logged.ErrDamaged) {
			t.Fatal(err)
		}
		if err != nil || len(table.Rows) == 0 {
			return
		}
		again, err := decode(Encode(table))
		if err != nil || !sameRows(again, table) {
			t.Errorf("the rows that were read cannot be written and read again: %v", err)
		}
	})
}

func assemble(head, bounds, topics, numbers []byte) []byte {
	topics, numbers = packer().EncodeAll(topics, nil), packer().EncodeAll(numbers, nil)
	head = slices.Concat(head, varint.Append(nil, uint64(len(topics)), uint64(len(numbers))), bounds)
	data := slices.Concat(varint.AppendText([]byte{version}, packer().EncodeAll(head, nil)), topics, numbers)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}
