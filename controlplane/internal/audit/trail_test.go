package audit

import (
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func TestTheSpoolIsBoundedAtAMillionTopics(t *testing.T) {
	t.Parallel()
	const topics = 1_000_000
	s, now := spool{limit: 1 << 20, seed: maphash.MakeSeed()}, time.Now()
	for i := range topics {
		s.add([]policies.Decision{delivery(fmt.Sprint("t/", i), now), delivery("t/0", now)})
	}
	rows, total := s.take(), uint64(0)
	for _, d := range rows {
		total += d.Count
	}
	if len(rows) > s.limit/rowOverhead || rows[0].Count != topics+1 || rows[len(rows)-1].Kind != store.KindGap || total != 2*topics {
		t.Errorf("%d rows count %d; the first is %+v and the last %+v", len(rows), total, rows[0], rows[len(rows)-1])
	}
	if s.release(rows); s.size() != 0 {
		t.Errorf("%d bytes are left", s.size())
	}
}

// revisions returns those of the rows on all pages of l, oldest first.
func (f *fixture) revisions(l Listing) (got []uint64) {
	for more := true; more; more = l.Cursor != "" {
		page, err := f.List(f.tb.Context(), l)
		f.must(err)
		for _, d := range page.Items {
			got = append(got, d.Revision)
		}
		l.Cursor = page.Next
	}
	if l.Order == "newest" {
		slices.Reverse(got)
	}
	return got
}

func TestSearchesAgreeWithReadingEveryRow(t *testing.T) {
	long := strings.Repeat("é", 130)
	levels := []string{"a", "A", "a-b", "a%", "_", "!", "", "$x", long, long + "2"}
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f, random, start := open(t), rand.New(rand.NewPCG(1, 2)), time.Now().Add(-time.Hour).Truncate(time.Second)
		pick := func() string { return levels[random.IntN(len(levels))] }
		all := make([]policies.Decision, 17_000) // three blocks
		for i := range all {
			d := delivery("x"+pick(), start.Add(time.Duration(i)*time.Millisecond))
			if random.IntN(8) > 0 {
				d.Topic = pick() + "/" + pick()
			}
			d.Client, d.Purpose, d.Allowed, d.Revision = "c"+pick(), policies.Purpose(fmt.Sprint("p", random.IntN(9))), i%3 > 0, uint64(i)
			all[i] = d
		}
		f.log(all...)
		for range 40 {
			l := Listing{Order: []string{"newest", "oldest"}[random.IntN(2)], Paging: service.Paging{Limit: uint64(100 + random.IntN(900))}}
			for range random.IntN(4) {
				filters := []string{pick() + "/#", "x" + pick() + "/#", "+/" + pick(), pick() + "/+", pick() + "/" + pick(), "a/" + pick()}
				l.Topics = append(l.Topics, policies.Filter(filters[random.IntN(len(filters))]))
			}
			if l.Topics == nil || random.IntN(4) == 0 {
				l.Purpose, l.Allowed = "p3", "true"
			}
			if random.IntN(3) == 0 {
				l.Client = "c" + pick()
			}
			since := all[random.IntN(2)*random.IntN(len(all))].First
			l.Since = since.Format(time.RFC3339Nano)
			var want []uint64
			for _, d := range all {
				matches := func(f policies.Filter) bool { return f.Matches(d.Topic) }
				if (l.Topics == nil || slices.ContainsFunc(l.Topics, matches)) && (l.Client == "" || l.Client == d.Client) &&
					(l.Purpose == "" || d.Purpose == "p3" && d.Allowed) && !d.Last.Before(since) {
					want = append(want, d.Revision)
				}
			}
			if got := f.revisions(l); !slices.Equal(got, want) {
				t.Errorf("%+v gives %d rows, want %d", l, len(got), len(want))
			}
		}
	})
}

func TestNoRowStopsTheLogOrIsStoredTwice(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f := open(t)
		f.log(delivery("nul\x00 and \xff", time.Now()))
		b := &store.Batch{Progress: store.Progress{Node: "n", Run: "r", Batch: 1}, Rows: []*store.Decision{newGap(gapCrash, time.Now(), time.Now(), "")}}
		f.must(f.write(t.Context(), b))
		f.must(f.write(t.Context(), b))
		if v := f.verify(nil); !v.OK || v.Decisions != 2 {
			t.Errorf("%+v", v)
		}
	})
}

// noticeBoard is a Broker that stores nothing, and passes on its notices.
type noticeBoard chan string

func (noticeBoard) Erase(policies.Filter) (policies.Erased, error) { return policies.Erased{}, nil }
func (noticeBoard) Unreserved() []policies.Sighting                { return nil }
func (b noticeBoard) NotifyErasure(_, client string, _ []byte)     { b <- client }

func TestNodesShareOneChainAndKeepTheirOwnGaps(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f := open(t)
		follower, err := f.Follow(t.Context(), Selection{Node: "b"}, true)
		f.must(err)
		a, b := f.node("a"), f.node("b")
		var writers sync.WaitGroup
		for _, node := range []*Trail{a, b} {
			writers.Go(func() {
				for i := range 20 {
					node.Record([]policies.Decision{delivery(fmt.Sprint("t/", i), time.Now())})
					if err := node.Flush(t.Context()); err != nil {
						t.Error(err)
					}
				}
			})
		}
		writers.Wait()
		followed := 0
		follower.Poll(t.Context(), func(*store.Decision) bool { followed++; return true })
		f.node("a") // while the last run of a has not stopped
		gaps, _, err := f.Blindness(t.Context(), time.Time{}, time.Time{})
		f.must(err)
		if v := f.verify(nil); !v.OK || v.Decisions != 41 || followed != 20 || len(gaps) != 1 || gaps[0].Node != "a" {
			t.Errorf("%+v, %d followed, gaps %+v", v, followed, gaps)
		}

		elsewhere := make(noticeBoard, 1)
		f.must(f.Attach(t.Context(), make(noticeBoard, 1)))
		f.must(b.Attach(t.Context(), elsewhere))
		_, err = f.Erase(t.Context(), "admin", ErasureRequest{Filter: "t/#"})
		f.must(err)
		select {
		case <-elsewhere:
		case <-time.After(time.Minute):
			t.Error("the other node sent no notice")
		}
	})
}

func TestASavedSpoolThatCannotBeUsedIsKept(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	for content, refused := range map[string]bool{
		`{"version":2}`: true, `{"version":1,"batches":[{"no`: false, `{"version":1,"batches":[{"run":"of another database"}]}`: false,
	} {
		f.DataDir = t.TempDir()
		f.must(os.WriteFile(filepath.Join(f.DataDir, spoolFile), []byte(content), 0o600))
		err := f.restoreSpool(t.Context())
		if kept, _ := os.ReadDir(f.DataDir); (err != nil) != refused || len(kept) != 1 || (kept[0].Name() == spoolFile) != refused {
			t.Errorf("%s gives %v and leaves %v", content, err, kept)
		}
	}
}
