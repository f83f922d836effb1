//go:build linux

package recorder

import (
	"cmp"
	"database/sql"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// fixture is a Recorder on a real database, with what its log should hold.
type fixture struct {
	*Recorder
	t      *testing.T
	config Config
	want   map[string]uint64 // deliveries by topic
	serial int
}

// newFixture uses SQLite if url is empty.
func newFixture(t *testing.T, url string) *fixture {
	t.Parallel()
	f := &fixture{t: t, want: map[string]uint64{}, config: Config{
		DataDir: t.TempDir(), Limit: 1 << 30, Log: slog.New(slog.DiscardHandler), Stored: func(*store.Part) {},
	}}
	var err error
	f.config.Store, err = store.Open(t.Context(), f.config.DataDir, url)
	f.must(err)
	f.start()
	t.Cleanup(func() {
		f.kill()
		f.config.Store.Close()
	})
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) start() {
	f.t.Helper()
	var err error
	f.Recorder, err = Open(f.t.Context(), f.config)
	f.must(err)
}

// kill leaves the data folder as kill -9 would.
func (f *fixture) kill() {
	if f.Recorder != nil {
		f.stop()
		f.workers.Wait()
		f.must(f.ring.Abandon())
		f.Recorder = nil
	}
}

func (f *fixture) execute(statement string) {
	f.t.Helper()
	db, err := sql.Open("sqlite", filepath.Join(f.config.DataDir, "telos.db")+"?_pragma=busy_timeout(30000)")
	f.must(err)
	defer db.Close()
	_, err = db.Exec(statement)
	f.must(err)
}

// refuse makes SQLite fail every batch, until accept.
func (f *fixture) refuse() {
	f.execute("CREATE TRIGGER IF NOT EXISTS away BEFORE INSERT ON decision_parts " +
		"BEGIN SELECT raise(ABORT, 'away'); END")
}

func (f *fixture) accept() { f.execute("DROP TRIGGER IF EXISTS away") }

// deliveries returns count of them, each on a new topic.
func (f *fixture) deliveries(count int) []policies.Decision {
	decisions, now := make([]policies.Decision, count), time.Now()
	for i := range decisions {
		f.serial++
		decisions[i] = policies.Decision{
			Kind: policies.DecidedDelivery, Client: "c", Topic: fmt.Sprint("cars/", f.serial),
			Count: 1, First: now, Last: now,
			Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
		}
	}
	return decisions
}

// deliver records deliveries that the log must keep.
func (f *fixture) deliver(count int) {
	decisions := f.deliveries(count)
	f.Record(decisions)
	for _, d := range decisions {
		f.want[d.Topic]++
	}
}

func (f *fixture) await(what string, holds func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("waited in vain until %s", what)
		}
	}
}

// emptyRing returns once all that was recorded is in the database or in the backlog.
func (f *fixture) emptyRing() {
	f.t.Helper()
	wake(f.wakeCutter)
	f.await("the ring is empty", func() bool { return f.ring.Used() == 0 })
}

func (f *fixture) files() []string {
	files, err := filepath.Glob(filepath.Join(f.config.DataDir, Folder, "*.batch"))
	f.must(err)
	return files
}

func (f *fixture) ringPath() string { return filepath.Join(f.config.DataDir, Folder, ringFile) }

// The ring's layout, as docs/formats.md has it.
const atBoot, atChecksum, headerBytes = 48, 112, 4096

// ringStart returns the header and the first frames.
func (f *fixture) ringStart() []byte {
	file, err := os.Open(f.ringPath())
	f.must(err)
	defer file.Close()
	data := make([]byte, 16*headerBytes)
	_, err = file.ReadAt(data, 0)
	f.must(err)
	return data
}

func (f *fixture) overwriteRing(start []byte) {
	file, err := os.OpenFile(f.ringPath(), os.O_WRONLY, 0)
	f.must(err)
	defer file.Close()
	_, err = file.Write(start)
	f.must(err)
}

// cutPower ends the Recorder and its machine, of whose ring only onDisk has reached the disk.
func (f *fixture) cutPower(onDisk []byte) {
	f.kill()
	copy(onDisk[atBoot:], "another boot")
	checksum := crc32.Checksum(onDisk[:atChecksum], crc32.MakeTable(crc32.Castagnoli))
	binary.LittleEndian.PutUint32(onDisk[atChecksum:], checksum)
	f.overwriteRing(onDisk)
}

// read returns all that was recorded, once the database has it.
func (f *fixture) read() (topics map[string]uint64, gaps []logged.Decision) {
	f.t.Helper()
	f.must(f.Flush(f.t.Context()))
	parts, err := f.Store.Parts(f.t.Context(), store.PartQuery{Limit: 1 << 20})
	f.must(err)
	topics = map[string]uint64{}
	for _, part := range parts {
		data, _, err := f.Store.BatchData(f.t.Context(), part)
		f.must(err)
		reader, err := batch.Open(data, part.Before.Seq+1)
		f.must(err)
		table, err := reader.Table()
		f.must(err)
		for i := range table.Rows {
			var d logged.Decision
			table.Decision(&table.Rows[i], &d)
			if d.Kind == logged.KindGap {
				gaps = append(gaps, d)
			} else {
				topics[d.Topic] += d.Count
			}
		}
	}
	return topics, gaps
}

// expect holds the log to each wanted delivery once, and to gaps for just these reasons, which it returns.
func (f *fixture) expect(reasons ...policies.Reason) []logged.Decision {
	f.t.Helper()
	topics, gaps := f.read()
	if !maps.Equal(topics, f.want) {
		f.t.Errorf("the log has %d topics, want %d, or other counts", len(topics), len(f.want))
	}
	wrong := len(gaps) != len(reasons)
	for i := range min(len(gaps), len(reasons)) {
		wrong = cmp.Or(wrong, gaps[i].Reason != reasons[i])
	}
	if wrong {
		f.t.Fatalf("the gaps are %+v, want %v", gaps, reasons)
	}
	return gaps
}
