package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// file is a small ring that a test opens, ends and tampers with.
type file struct {
	*Ring
	t    *testing.T
	path string
}

func newFile(t *testing.T) *file {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells a crash from a power cut")
	}
	f := &file{t: t, path: filepath.Join(t.TempDir(), "wal")}
	must(t, os.WriteFile(f.path, make([]byte, headerBytes+leastBytes), 0o600))
	f.open()
	t.Cleanup(func() { _ = f.Abandon() })
	return f
}

func (f *file) open() (past Past) {
	f.t.Helper()
	var err error
	f.Ring, past, err = Open(f.path)
	must(f.t, err)
	f.Begin()
	return past
}

// crash leaves the file as kill -9 would, lets change alter it, and opens it again.
func (f *file) crash(change func(data []byte) []byte) Past {
	f.t.Helper()
	must(f.t, f.Abandon())
	if change != nil {
		data, err := os.ReadFile(f.path)
		must(f.t, err)
		must(f.t, os.WriteFile(f.path, change(data), 0o600))
	}
	return f.open()
}

func resealed(data []byte) []byte {
	binary.LittleEndian.PutUint32(data[atChecksum:], crc32.Checksum(data[:atChecksum], castagnoli))
	return data
}

func rebooted(data []byte) []byte {
	copy(data[atBoot:], "another boot")
	return resealed(data)
}

func delivery(topic string) policies.Decision {
	at := time.UnixMicro(1_800_000_000_000_000)
	return policies.Decision{Kind: policies.DecidedDelivery, Client: "c", Topic: topic, Count: 1, First: at, Last: at}
}

func (f *file) add(topic string) error {
	frame, _ := NewFrame(nil, []policies.Decision{delivery(topic)})
	return f.Append(frame, f.Size())
}

// fill appends count frames, and returns their topics and the position after each.
func (f *file) fill(count int) (topics map[string]uint64, ends []uint64) {
	topics = map[string]uint64{}
	for i := range count {
		topic := fmt.Sprint("cars/", i)
		must(f.t, f.add(topic))
		topics[topic], ends = 1, append(ends, f.Written())
	}
	return topics, ends
}

// read counts the decisions on each topic that are not released.
func (f *file) read() (topics map[string]uint64, damaged uint64) {
	folder, topics := NewFolder(""), map[string]uint64{}
	to, damaged := f.Read(f.Released(), f.Size(), folder.Add)
	if to != f.Written() {
		f.t.Errorf("reading ends at %d of %d", to, f.Written())
	}
	table := folder.Take()
	for i := range table.Rows {
		topics[string(table.Topic(&table.Rows[i]))] += table.Rows[i].Count
	}
	return topics, damaged
}

func (f *file) expect(want map[string]uint64) {
	f.t.Helper()
	got, damaged := f.read()
	if !maps.Equal(got, want) || damaged > 0 {
		f.t.Fatalf("it holds %d topics, want %d; %d bytes are damaged", len(got), len(want), damaged)
	}
}

func TestRingKeepsAllThatIsNotReleasedAsItWrapsAndCrashes(t *testing.T) {
	f, random := newFile(t), rand.New(rand.NewPCG(1, 1))
	want, refusals := map[string]uint64{}, 0
	for step := 0; f.Written() < 12*f.Size(); step++ {
		switch roll := random.IntN(400); roll {
		case 0:
			f.expect(want)
			f.Release(f.Written())
			clear(want)
		case 1:
			if past := f.crash(nil); !past.Whole {
				t.Fatalf("a crash leaves %+v", past)
			}
			f.expect(want)
		default:
			topic := fmt.Sprint(step, strings.Repeat("x", random.IntN(1<<random.IntN(16))))
			err := f.add(topic)
			switch {
			case err == nil:
				want[topic]++
			case errors.Is(err, ErrNoRoom) && f.Size()-f.Used() < uint64(len(topic))+100:
				refusals++
			default:
				t.Fatalf("with %d bytes in use: %v", f.Used(), err)
			}
		}
	}
	f.expect(want)
	if refusals == 0 {
		t.Error("the ring was never full, which shows too little")
	}
}

func TestDamagedByteCostsOnlyItsFrame(t *testing.T) {
	f, random := newFile(t), rand.New(rand.NewPCG(2, 2))
	want, ends := f.fill(50)
	for range 500 {
		victim := 1 + random.IntN(len(ends)-1)
		start, flip := ends[victim-1], byte(1+random.IntN(255))
		at := start + random.Uint64N(frameHead+uint64(binary.LittleEndian.Uint32(f.body[start+4:])))
		f.body[at] ^= flip
		got, damaged := f.read()
		got[fmt.Sprint("cars/", victim)]++
		if !maps.Equal(got, want) || damaged != ends[victim]-start {
			t.Fatalf("byte %d of frame %d costs %d bytes, and leaves %v", at-start, victim, damaged, got)
		}
		f.body[at] ^= flip
	}
}

// The recorder finds a release that is too late, since the database has not got that far.
func TestNoDamageToTheHeaderLosesFramesUnnoticed(t *testing.T) {
	f := newFile(t)
	want, _ := f.fill(20)
	sound := append([]byte(nil), f.data[:headerBytes]...)
	for at := range atLostUntil + 8 {
		for _, flip := range []byte{0x04, 0x20, 0x80} {
			copy(f.data, sound)
			f.data[at] ^= flip
			past := f.crash(nil)
			got, damaged := f.read()
			if !maps.Equal(got, want) && past.Damage == nil && damaged == 0 && f.Released() == 0 {
				t.Errorf("flipping %#x in byte %d leaves %d of %d frames, and no sign", flip, at, len(got), len(want))
			}
		}
	}
}

func TestPowerCutIsNoticedUntilItIsAccountedFor(t *testing.T) {
	f := newFile(t)
	stale := append([]byte(nil), f.data[:headerBytes]...)
	want, _ := f.fill(20)
	copy(f.data, rebooted(stale)) // the frames have reached the disk, and the header has not
	for range 2 {
		must(t, f.Abandon())
		ring, past, err := Open(f.path)
		must(t, err)
		f.Ring = ring
		if past.Whole || past.Damage != nil {
			t.Errorf("a power cut leaves %+v", past)
		}
		f.expect(want)
	}
	f.Begin()
	if past := f.crash(nil); !past.Whole {
		t.Errorf("the next crash leaves %+v", past)
	}
}

func TestClosedRingOutlivesTheMachineWithItsLoss(t *testing.T) {
	f := newFile(t)
	want, _ := f.fill(20)
	f.Lose(Loss{Count: 2, From: 5, Until: 6})
	f.Lose(Loss{Count: 3, From: 4, Until: 5})
	must(t, f.Close())
	data, err := os.ReadFile(f.path)
	must(t, err)
	must(t, os.WriteFile(f.path, rebooted(data), 0o600))
	if past := f.open(); !past.Whole || f.Lost() != (Loss{Count: 5, From: 4, Until: 6}) {
		t.Errorf("it finds %+v and %+v", past, f.Lost())
	}
	must(t, f.Account())
	f.crash(nil)
	must(t, f.Account())
	want[""] = 5 // the gap, once
	f.expect(want)
}

func TestFramesOfAnEarlierRunStayForgotten(t *testing.T) {
	f := newFile(t)
	f.fill(20)
	f.Restart()
	f.crash(rebooted)
	f.expect(nil)
}

func TestFileThatIsCutShortKeepsItsFirstFrames(t *testing.T) {
	f := newFile(t)
	_, ends := f.fill(20)
	f.crash(func(data []byte) []byte { return data[:headerBytes+ends[14]] })
	got, damaged := f.read()
	if len(got) != 15 || damaged != ends[19]-ends[14] {
		t.Errorf("%d frames are left, and %d bytes are damaged", len(got), damaged)
	}
}

func TestFileThatFailsWhileInUseEndsNoProcess(t *testing.T) {
	f := newFile(t)
	f.fill(20)
	must(t, os.Truncate(f.path, 0))
	err := f.add("refused")
	f.Lose(Loss{Count: 1})
	got, damaged := f.read()
	if !errors.Is(err, ErrNoRoom) || len(got) > 0 || damaged != f.Written() || f.Lost().Count != 1 {
		t.Errorf("%v; it reads %v, %d bytes are damaged and %+v lost", err, got, damaged, f.Lost())
	}
}

func TestFileOfALaterVersionIsRefusedAndLeftAlone(t *testing.T) {
	f := newFile(t)
	later := append([]byte(nil), f.data[:2*headerBytes]...) // which has a size of its own
	later[atVersion]++
	path := f.path + "2"
	must(t, os.WriteFile(path, resealed(later), 0o600))
	_, _, err := Open(path)
	left, _ := os.ReadFile(path)
	if err == nil || errors.Is(err, logged.ErrDamaged) || string(left) != string(later) {
		t.Errorf("%v, and %d of %d bytes are left", err, len(left), len(later))
	}
}
