package audit

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// This file has what the tests of tampering share: a log to tamper with, and the means of somebody who can write to the
// database and the archive, and knows how hashes are worked out.

// restart runs f again on its data folder, as adjust leaves its options. It does no upkeep but what a test asks for.
func (f *fixture) restart(adjust func(*Options)) {
	f.tb.Helper()
	config := f.Config
	f.must(f.Close())
	config.Metrics = prometheus.NewRegistry()
	adjust(&config.Options)
	f.Trail = f.open(config)
	f.stop()
	f.workers.Wait()
}

func unchanged(*Options) {}

// drive logs one batch with a delivery for each of five cars.
func (f *fixture) drive() {
	f.tb.Helper()
	var rows []policies.Decision
	for car := range 5 {
		rows = append(rows, delivery(fmt.Sprint("cars/", car), time.Now()))
	}
	f.log(rows...)
}

func (f *fixture) signNow() {
	f.tb.Helper()
	_, err := f.notary.Sign(f.tb.Context())
	f.must(err)
}

func (f *fixture) sealNow() Sealing {
	f.tb.Helper()
	done, err := f.Seal(f.tb.Context())
	f.must(err)
	return done
}

// signedLog gives f three revisions, the segments of rows 1 to 10 and 11 to 20, and the batches of 21 to 25 and 26 to
// 30, with a checkpoint at each fifth row. The segments are in the archive, if one is named.
func signedLog(f *fixture, archive string) *fixture {
	f.tb.Helper()
	f.restart(func(o *Options) { o.Archive, o.Retention = archive, time.Hour })
	f.reserve("cars/#", time.Time{}, "a")
	f.reserve("homes/#", time.Time{}, "a")
	f.signNow()
	for batch := 1; batch <= 6; batch++ {
		f.drive()
		f.signNow()
		if batch == 2 || batch == 4 {
			f.sealNow()
		}
	}
	return f
}

// rows returns all that can be read, each with its own hash, and what was said to be left out.
func (f *fixture) rows() (rows []*logged.Decision, skipped []string) {
	f.tb.Helper()
	q := logged.Query{Hashes: true, Skipped: func(what string) { skipped = append(skipped, what) }}
	f.must(f.Scan(f.tb.Context(), q, func(d *logged.Decision) bool {
		rows = append(rows, new(*d))
		return true
	}))
	return rows, skipped
}

// forgery changes some rows.
type forgery func([]*logged.Decision) []*logged.Decision

func placeOf(rows []*logged.Decision, seq uint64) int {
	return slices.IndexFunc(rows, func(d *logged.Decision) bool { return d.Seq == seq })
}

func editRow(seq uint64) forgery {
	return func(rows []*logged.Decision) []*logged.Decision {
		rows[placeOf(rows, seq)].Client = "somebody else"
		return rows
	}
}

func dropRow(seq uint64) forgery {
	return func(rows []*logged.Decision) []*logged.Decision {
		return slices.Delete(rows, placeOf(rows, seq), placeOf(rows, seq)+1)
	}
}

func swapWithNext(seq uint64) forgery {
	return func(rows []*logged.Decision) []*logged.Decision {
		slices.Reverse(rows[placeOf(rows, seq):][:2])
		return rows
	}
}

// rewrite replaces the whole decision log with a sound chain of forged rows.
func (f *fixture) rewrite(forge forgery) {
	f.tb.Helper()
	rows, _ := f.rows()
	f.exec("DELETE FROM decision_parts", "UPDATE decision_head SET seq = 0, hash = ''")
	for batch := range slices.Chunk(forge(rows), 5) {
		f.append(batch...)
	}
}

// append adds rows to the log behind the server's back.
func (f *fixture) append(rows ...*logged.Decision) {
	f.tb.Helper()
	progress := store.Progress{Node: "forger", Run: "r", Batch: uint64(time.Now().UnixNano()), State: store.NodeStopped}
	f.must(f.Store.AppendDecisions(f.tb.Context(), &store.Batch{Progress: progress, Rows: rows}))
}

// rewriteChanges gives a revision another author, and it and all after it fresh hashes.
func (f *fixture) rewriteChanges(revision uint64) {
	f.tb.Helper()
	var statements []string
	previous := ""
	f.must(f.Store.AllChanges(f.tb.Context(), 1<<30, func(e *store.Entry, _ bool) {
		if e.Revision == revision {
			e.Author = "nobody"
		}
		previous = e.Digest(previous)
		statements = append(statements,
			fmt.Sprintf("UPDATE changes SET author = '%s', hash = '%s' WHERE revision = %d", e.Author, previous,
				e.Revision))
	}))
	f.exec(append(statements, "UPDATE head SET hash = '"+previous+"'")...)
}

// part returns the one that ends at a row.
func (f *fixture) part(last uint64) *store.Part {
	f.tb.Helper()
	parts, err := f.Store.Parts(f.tb.Context(), store.PartQuery{After: last - 1, Limit: 1})
	f.must(err)
	return parts[0]
}

// forgeSegment returns a well-formed file of the rows in (after, through] as forge leaves them. It claims to end
// with the true hash, unless fresh is set.
func (f *fixture) forgeSegment(after, through uint64, forge forgery, fresh bool) []byte {
	f.tb.Helper()
	all, _ := f.rows()
	marks := segment.Marks{{}, {Seq: through, Hash: all[through-1].Hash}}
	if after > 0 {
		marks[0] = logged.Link{Seq: after, Hash: all[after-1].Hash}
	}
	rows := forge(all[after:through:through])
	for i, d := range rows {
		d.Seq = after + uint64(i) + 1
	}
	table := logged.TableOf(rows...)
	if fresh {
		marks[1] = table.End(marks[0])
	}
	var in segment.Input
	in.AddTable(table)
	file, err := segment.Write(&in, marks)
	f.must(err)
	return file.Data
}

// replaceSegment puts data where the segment that ends at a row is, and makes the catalogue agree.
func (f *fixture) replaceSegment(last uint64, data []byte) {
	f.tb.Helper()
	p, digest := f.part(last), fmt.Sprintf("%x", sha256.Sum256(data))
	if p.Form == store.FormArchived {
		f.must(os.WriteFile(f.archived(last), data, 0o600))
	} else {
		_, err := f.raw.Exec("INSERT INTO decision_chunks VALUES ($1, 0, 0, $2)", digest, data)
		f.must(err)
	}
	f.exec(fmt.Sprintf("UPDATE decision_parts SET digest = '%s', bytes = %d WHERE last_seq = %d", digest,
		len(data), last))
}

// archived returns the path of the segment that ends at a row.
func (f *fixture) archived(last uint64) string { return filepath.Join(f.Archive, f.part(last).File()) }

func (f *fixture) editFile(path string, edit func([]byte) []byte) {
	f.tb.Helper()
	data, err := os.ReadFile(path)
	f.must(err)
	edited := edit(bytes.Clone(data))
	if bytes.Equal(data, edited) {
		f.tb.Fatalf("the edit leaves %s as it is", path)
	}
	f.must(os.WriteFile(path, edited, 0o600))
}

func replacing(old, with string) func([]byte) []byte {
	return func(data []byte) []byte { return bytes.Replace(data, []byte(old), []byte(with), 1) }
}

// flipBit damages the first page of a segment.
func flipBit(data []byte) []byte {
	data[50] ^= 1
	return data
}

// expectProblem wants a problem whose log, place and message match a pattern such as "decisions 11: .*is missing".
func expectProblem(t *testing.T, v Verification, pattern string) {
	t.Helper()
	var found []string
	for _, p := range v.Problems {
		found = append(found, fmt.Sprintf("%s %d: %s", p.Log, p.Seq, p.Message))
	}
	if v.OK || !slices.ContainsFunc(found, regexp.MustCompile("^"+pattern).MatchString) {
		t.Errorf("ok is %v with the problems %q, want %q", v.OK, found, pattern)
	}
}

// expectSound wants no problem, and checkpoints up to a row.
func expectSound(t *testing.T, when string, v Verification, signedTo uint64) {
	t.Helper()
	if !v.OK || v.Signed.Seq != signedTo {
		t.Errorf("%s, the log is signed up to row %d, want %d, and has the problems %v", when, v.Signed.Seq, signedTo,
			v.Problems)
	}
}
