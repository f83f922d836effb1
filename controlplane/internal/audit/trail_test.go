package audit

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func TestNoRowStopsTheLogOrIsStoredTwice(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f := open(t)
		f.log(delivery("nul\x00 and \xff", time.Now()))
		b := &store.Batch{
			Progress: store.Progress{Node: "n", Run: "r", Batch: 1},
			Rows:     []*logged.Decision{logged.NewGap(logged.GapCrash, time.Now(), time.Now(), "")},
		}
		f.must(f.Store.AppendDecisions(t.Context(), b))
		f.must(f.Store.AppendDecisions(t.Context(), b))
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
					node.Recorder.Record([]policies.Decision{delivery(fmt.Sprint("t/", i), time.Now())})
					if err := node.Flush(t.Context()); err != nil {
						t.Error(err)
					}
				}
			})
		}
		writers.Wait()
		followed := 0
		follower.Poll(t.Context(), func(*logged.Decision) bool { followed++; return true })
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
		`{"version":2}`: true, `{"version":1,"batches":[{"no`: false,
		`{"version":1,"batches":[{"run":"of another database"}]}`: false,
	} {
		config := f.Config
		config.DataDir, config.Metrics = t.TempDir(), prometheus.NewRegistry()
		spool := filepath.Join(config.DataDir, "decisions.spool")
		f.must(os.WriteFile(spool, []byte(content), 0o600))
		trail, err := Open(t.Context(), config)
		if err == nil {
			f.must(trail.Close())
		}
		if kept, _ := filepath.Glob(spool + "*"); (err != nil) != refused || len(kept) != 1 ||
			(kept[0] == spool) != refused {
			t.Errorf("%s gives %v and leaves %v", content, err, kept)
		}
	}
}
