//go:build linux

package recorder

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

func TestEachDecisionIsStoredOnceThroughOutagesKillsAndStops(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			f, random := newFixture(t, ""), rand.New(rand.NewPCG(seed, 0))
			for range 60 {
				f.deliver(1 + random.IntN(1<<random.IntN(12)))
				switch random.IntN(8) {
				case 0:
					f.refuse()
				case 1:
					f.accept()
				case 2:
					f.must(f.Close())
					f.start()
				case 3, 4:
					wake(f.wakeCutter)
					time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond) // any moment will do
					f.kill()
					f.start()
				case 5:
					_ = f.Flush(t.Context()) // it fails in an outage
				case 6:
					f.emptyRing()
				}
			}
			f.accept()
			f.expect()
			f.await("no file is left", func() bool { return len(f.files()) == 0 })
		})
	}
}

func TestBatchWhoseCommitIsNotAnsweredIsStoredOnce(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	for _, killed := range []bool{false, true} {
		t.Run(fmt.Sprint("killed=", killed), func(t *testing.T) {
			proxy := testenv.StartProxy(t, postgres.Addr())
			f := newFixture(t, strings.Replace(postgres.NewDatabase(t), postgres.Addr(), proxy.Addr(), 1))
			proxy.CutAt("COMMIT") // the answer, since the request is in lower case
			f.deliver(10)
			f.emptyRing()
			f.await("a commit is not answered", func() bool { return proxy.Silenced() > 0 })
			if len(f.files()) != 1 {
				t.Errorf("the backlog has %v", f.files())
			}
			if killed {
				f.stop()
				proxy.Heal()
				f.kill()
				f.start()
			} else {
				proxy.Heal()
			}
			f.await("the backlog is stored", func() bool { return f.Waiting() == 0 })
			f.deliver(10)
			f.expect()
		})
	}
}

func expectGap(t *testing.T, gap logged.Decision, covers time.Time, names string) {
	t.Helper()
	covers = covers.Truncate(time.Microsecond)
	if gap.First.After(covers) || gap.Last.Before(covers) || time.Since(gap.First) > time.Hour {
		t.Errorf("the gap is from %v to %v, and what is missing from %v", gap.First, gap.Last, covers)
	}
	if !strings.Contains(gap.Detail, names) {
		t.Errorf("the gap says %q, which lacks %q", gap.Detail, names)
	}
}

func TestDamagedBacklogFileCostsOnlyItsRowsAndLeavesAGap(t *testing.T) {
	t.Parallel()
	harms := map[string]func(path string) error{
		"overwritten": func(path string) error { return os.WriteFile(path, []byte("something else"), 0o600) },
		"emptied":     func(path string) error { return os.Truncate(path, 0) },
		"removed":     os.Remove,
	}
	for name, harm := range harms {
		for victim := range 3 {
			t.Run(fmt.Sprint(name, victim), func(t *testing.T) {
				f := newFixture(t, "")
				f.refuse()
				var doomed []policies.Decision
				for i := range 3 {
					if i == victim {
						doomed = f.deliveries(5)
						f.Record(doomed)
					} else {
						f.deliver(5)
					}
					f.emptyRing()
				}
				f.kill()
				path := f.files()[victim]
				f.must(harm(path))
				f.accept()
				f.start()
				names := filepath.Base(path)
				if name == "removed" {
					names = missingStretch
				}
				expectGap(t, f.expect(logged.GapDamaged)[0], doomed[0].First, names)
			})
		}
	}
}

func TestDamagedRingCostsOnlyItsRowsAndLeavesAGap(t *testing.T) {
	t.Parallel()
	// crashed leaves a file in the backlog, and then kills the Recorder with the ring to itself.
	crashed := func(t *testing.T, fillRing func(*fixture)) *fixture {
		f := newFixture(t, "")
		f.refuse()
		f.deliver(5)
		f.emptyRing()
		f.stop()
		f.workers.Wait()
		fillRing(f)
		f.kill()
		f.accept()
		return f
	}
	t.Run("frame", func(t *testing.T) {
		var doomed []policies.Decision
		f := crashed(t, func(f *fixture) {
			f.deliver(5)
			doomed = f.deliveries(1)
			f.Record(doomed)
			f.deliver(5)
		})
		f.overwriteRing(bytes.Replace(f.ringStart(), []byte(doomed[0].Topic), []byte("x"+doomed[0].Topic[1:]), 1))
		f.start()
		expectGap(t, f.expect(logged.GapDamaged)[0], doomed[0].First, "decisions/wal")
	})
	for name, reason := range map[string]policies.Reason{"header": logged.GapDamaged, "removed": logged.GapCrash} {
		t.Run(name, func(t *testing.T) {
			var doomed []policies.Decision
			f := crashed(t, func(f *fixture) {
				doomed = f.deliveries(1)
				f.Record(doomed)
			})
			f.overwriteRing([]byte("something else"))
			names := "decisions/wal"
			if name == "removed" {
				f.must(os.Remove(f.ringPath()))
				names = "without storing"
			}
			f.start()
			expectGap(t, f.expect(reason)[0], doomed[0].First, names)
		})
	}
}

// beforeAPowerCut stores some deliveries, and returns the ring as it was before them with the time of some that it
// alone has.
func (f *fixture) beforeAPowerCut() (onDisk []byte, lostAt time.Time) {
	onDisk = f.ringStart()
	f.deliver(5)
	f.must(f.Flush(f.t.Context()))
	f.stop()
	f.workers.Wait()
	doomed := f.deliveries(5)
	f.Record(doomed)
	return onDisk, doomed[0].First
}

func TestPowerCutLeavesAMarkedGap(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]func(*fixture){
		"and nothing else": func(*fixture) {},
		"and a start that fails": func(f *fixture) {
			f.refuse()
			_, err := Open(f.t.Context(), f.config)
			if err == nil {
				f.t.Fatal("it started without recording the gap")
			}
			f.accept()
		},
		"after a superseded server has stopped": func(f *fixture) {
			last, err := f.config.Store.Progress(f.t.Context(), "")
			f.must(err)
			last.Run, last.State = "of the other server", store.NodeStopped
			f.must(f.config.Store.AppendDecisions(f.t.Context(), &store.Batch{Progress: last}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, "")
			onDisk, lostAt := f.beforeAPowerCut()
			f.cutPower(onDisk)
			meanwhile(f)
			f.start()
			f.deliver(5)
			f.kill()
			f.start()
			expectGap(t, f.expect(logged.GapCrash)[0], lostAt, "is unknown")
		})
	}
}

func TestDataFolderThatIsPutBackToAnOlderCopyLeavesAGap(t *testing.T) {
	f := newFixture(t, "")
	copied, lostAt := f.beforeAPowerCut()
	f.kill()
	f.overwriteRing(copied)
	f.start()
	expectGap(t, f.expect(logged.GapCrash)[0], lostAt, "")
}

func TestPowerCutAfterAStopLeavesNoGap(t *testing.T) {
	f := newFixture(t, "")
	f.refuse()
	f.deliver(5)
	f.must(f.Close())
	f.Recorder = nil
	f.cutPower(f.ringStart())
	f.accept()
	f.start()
	f.expect()
}

func TestHalfWrittenFileIsRemovedAtTheStart(t *testing.T) {
	f := newFixture(t, "")
	f.kill()
	draft := filepath.Join(f.config.DataDir, Folder, ".draft-1")
	f.must(os.WriteFile(draft, []byte("half"), 0o600))
	f.start()
	_, err := os.Stat(draft)
	if !os.IsNotExist(err) {
		t.Errorf("it is still there: %v", err)
	}
}

func TestOverflowIsCountedExactlyAcrossAKill(t *testing.T) {
	f := newFixture(t, "")
	f.kill()
	f.config.Limit = 16 << 10
	f.refuse()
	f.start()
	for f.Lost() == 0 {
		f.Record(f.deliveries(100))
		f.emptyRing()
	}
	f.Record(f.deliveries(100))
	lost := f.Lost()
	f.kill()
	f.accept()
	f.start()
	topics, gaps := f.read()
	counted := len(gaps) == 1 && gaps[0].Reason == logged.GapOverflow && gaps[0].Count == lost
	if !counted || len(topics) != f.serial-int(lost) {
		t.Errorf("of %d, %d are logged and %d were lost; the gaps are %+v", f.serial, len(topics), lost, gaps)
	}
}

func TestHoldRefusesDeliveriesThatItCannotRecordAndCountsTheDenialsAmongThem(t *testing.T) {
	f := newFixture(t, "")
	f.kill()
	f.config.Hold = true
	f.start()
	f.stop() // so that the ring fills
	f.workers.Wait()
	large := f.deliveries(1)
	large[0].Topic = strings.Repeat("x", 1<<15)
	for ; large[0].Topic != ""; large[0].Topic = large[0].Topic[:len(large[0].Topic)/2] {
		for f.RecordAhead(large) {
			f.want[large[0].Topic]++
		}
	}
	mixed := f.deliveries(3)
	mixed[1].Verdict = policies.Verdict{Reason: policies.ReasonProhibited}
	if f.RecordAhead(mixed) || !f.Held() {
		t.Error("deliveries go on without room for their record")
	}
	f.kill()
	f.start()
	if gap := f.expect(logged.GapOverflow)[0]; gap.Count != 1 {
		t.Errorf("the gap counts %d, want the denial alone", gap.Count)
	}
}
