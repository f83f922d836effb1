package e2e

import (
	"net/http"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

const onDiskOnly = "telos_backlog_messages"

// allOnDisk leaves a persistent session one message in memory, so that even a short queue has a backlog.
var allOnDisk = []string{"--max-queue-bytes", "1", "--max-backlog-bytes", "1GiB"}

// long returns about 4 MB of payloads, most of which go to a backlog.
func long(label string) []string { return mq.Numbered(label, 2000, 2000) }

func (s *stage) expectBacklog(atLeast int) {
	s.t.Helper()
	if count := int(s.Metric(onDiskOnly)); count < atLeast {
		s.t.Fatalf("%d messages are on disk only, want at least %d", count, atLeast)
	}
}

func (s *stage) awaitNoBacklog() {
	s.t.Helper()
	harness.Eventually(s.t, "no backlog is left", func() bool {
		return s.Metric(onDiskOnly)+s.Metric("telos_backlog_bytes") == 0
	})
}

// loggedDrops waits until the decision log has count drops for the given reason, and returns the rows.
func (s *stage) loggedDrops(reason string, count int) (rows []harness.Object) {
	s.t.Helper()
	sum := 0
	harness.Eventually(s.t, "the drops are in the log", func() bool {
		rows, sum = s.List("/v1/decisions?kind=drop&reason="+reason), 0
		for _, row := range rows {
			sum += int(row["count"].(float64))
		}
		return sum >= count
	})
	equal(s.t, "the count of drops in the log", sum, count)
	return rows
}

func TestBacklogLargerThanTheMemoryLimitArrivesInOrderAfterKill(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("billing", "cars/#", 1)
	payloads := mq.Numbered("trip", 40_000, 2000) // more than --max-queue-bytes holds by default
	s.client().PublishAll("cars/7", payloads[:30_000])
	s.Crash()
	s.client().PublishAll("cars/7", payloads[30_000:])
	s.Crash()
	s.expectBacklog(39_000)
	c := s.session("billing")
	c.Expect(payloads...)
	c.ExpectNothing()
	s.awaitNoBacklog()
	equal(t, dropped, s.Metric(dropped), 0)
}

func TestKillWhileABacklogIsReadLosesAndReordersNothing(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("billing", "cars/#", 1)
	payloads := mq.Numbered("trip", 9000, 2000)
	s.client().PublishAll("cars/7", payloads)
	next := 0
	for _, until := range []int{1500, 4000, 4001, len(payloads)} {
		c := s.session("billing")
		again := slices.Index(payloads, c.Await(mq.Publish).Payload)
		if again < 0 || again > next {
			t.Fatalf("after %d messages and a kill, the next has the number %d", next, again)
		}
		c.Expect(payloads[again+1 : until]...)
		next = until
		s.Crash()
	}
}

func TestMessagesThatComeWhileABacklogIsReadStayBehindIt(t *testing.T) {
	t.Parallel()
	each(t, []byte{0, 1, 2}, func(t *testing.T, qos byte) {
		s := sharedStage(t, mq.V5)
		s.offline("~billing", "~", 2)
		old, fresh, pub := long("old"), mq.Numbered("new", 20, 10), s.client()
		pub.PublishAll(s.root, old)
		c := s.join(mq.Options{ID: "~billing", Persistent: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 50)}})
		for i, payload := range fresh {
			pub.Publish(s.root, payload, qos)
			c.Expect(old[i*100 : (i+1)*100]...)
		}
		c.ExpectOnly(fresh...)
	})
}

func TestWithdrawalCoversABacklog(t *testing.T) {
	t.Parallel()
	each(t, modes, func(t *testing.T, mode string) {
		s := ownStage(t, "--mode", mode)
		s.Reserve("cars/#", "marketing", "")
		for _, car := range []string{"7", "8"} {
			s.offline("ads", "!AP/cars/"+car+"{marketing}", 1)
		}
		s.offline("worker", "$share/g/!AP/cars/7{marketing}", 1)
		pub, kept := s.client(), long("kept")
		pub.PublishAll("cars/7", long("withdrawn"))
		pub.PublishAll("cars/8", kept)
		pub.PublishAll("cars/7", long("withdrawn too"))
		s.expectBacklog(8000)
		s.Withdraw("cars/7", "marketing")
		s.Crash()
		s.session("ads").ExpectOnly(kept...)
		worker := s.session("worker")
		s.awaitNoBacklog()
		worker.ExpectNothing()
	})
}

func TestWiderConsentDoesNotReleaseABacklog(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.Reserve("cars/#", "operational", "")
	s.offline("billing", "$share/g/!AP/cars/#{operational}", 1)
	payloads := long("for billing")
	s.client().PublishAll("cars/7", payloads)
	s.Crash()
	s.Reserve("cars/#", "operational,marketing", "")
	ads := s.subscriber("$share/g/!AP/cars/#{marketing}")
	s.publish("cars/7", "for either")
	ads.Expect("for either")
	ads.ExpectNothing()
	s.session("billing").Expect(payloads...)
}

func TestErasureCoversABacklogAndItsBytesOnDisk(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("away", "+/trips", 1)
	s.offline("worker", "$share/g/+/trips", 1)
	pub, bobs := s.client(), long("bob's")
	for part := range slices.Chunk(bobs, 50) {
		pub.PublishAll("ann/trips", mq.Numbered("ann's", 50, 2000))
		pub.PublishAll("bob/trips", part)
	}
	s.expectBacklog(7000)
	var erasure struct{ Erased struct{ Queued int } }
	s.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "ann/#"}).Decode(&erasure)
	equal(t, "the count of erased messages", erasure.Erased.Queued, 2*len(bobs))
	harness.Eventually(t, "the payloads are overwritten", func() bool { return len(s.FilesWith("ann's")) == 0 })
	s.Crash()
	s.session("away").ExpectOnly(bobs...)
	s.session("worker").Expect(bobs...)
	s.awaitNoBacklog()
}

func TestExpiryCoversABacklog(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.Reserve("cars/#", "operational", "")
	s.offline("away", "!AP/cars/#{operational}", 1)
	pub, kept, brief := s.client(), long("kept"), long("brief")
	pub.PublishAll("cars/7", kept)
	pub.PublishAll("cars/7", brief, mq.Int(mq.MessageExpiry, 1))
	pub.Publish("cars/7", "last", 1)
	letPass(1100 * time.Millisecond)
	s.session("away").ExpectOnly(append(kept, "last")...)
	s.loggedDrops("expired", len(brief))
}

func TestBacklogOfAnEndedSessionGoesToNobodyAndIsLogged(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.Reserve("cars/#", "operational", "")
	s.offline("away", "!AP/cars/#{operational}", 1)
	payloads := long("trip")
	s.client().PublishAll("cars/7", payloads)
	s.join(mq.Options{ID: "away", Persistent: true, CleanStart: true}).ExpectNothing()
	for _, row := range s.loggedDrops("session_ended", len(payloads)) {
		equal(t, "whose drop it is", [3]any{row["client"], row["purpose"], row["topic"]},
			[3]any{"away", "operational", "cars/7"})
	}
	s.awaitNoBacklog()
	s.Restart()
	s.session("away").ExpectNothing()
}

func TestBackupHoldsBacklogs(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("away", "cars/#", 1)
	s.offline("worker", "$share/g/cars/#", 1)
	payloads, file, restored := long("trip"), filepath.Join(t.TempDir(), "backup"), harness.New(t)
	s.client().PublishAll("cars/7", payloads)
	mustTelos(t, "backup", file, "--data", s.Data)
	mustTelos(t, "restore", file, "--data", restored.Data)
	restored.Start()
	s = newStage(t, restored, mq.V5)
	s.session("away").ExpectOnly(payloads...)
	s.session("worker").Expect(payloads...)
}

func TestAbsentGroupKeepsOneBacklogForWhoeverReturnsFirst(t *testing.T) {
	acrossEachRestart(t, func(_ *testing.T, s *stage, restart func()) {
		s.Reserve(s.at("~/#"), "operational", "")
		s.Reserve(s.at("~/open"), "marketing", "")
		for _, id := range []string{"~1", "~2", "~3", "~4"} {
			s.offline(id, "$share/g/!AP/~/#{operational}", 1)
		}
		s.offline("~ads", "$share/g/!AP/~/#{marketing}", 1)
		s.publish("~/closed", numbered(12)...)
		s.publish("~/open", "for anyone")
		restart()

		ads := s.session("~ads")
		ads.Expect("for anyone")
		ads.ExpectNothing()
		first := s.session("~3")
		first.Expect(numbered(12)...)
		first.ExpectNothing()
		for _, id := range []string{"~1", "~2", "~4"} {
			s.session(id).ExpectNothing()
		}
	})
}

func TestUnsentMessagesOfAMemberWhoLeavesGoToTheNextWhoComes(t *testing.T) {
	s := inMQTT5(t)
	s.offline("~next", "$share/g/~", 1)
	slow := s.join(mq.Options{
		ID: "~slow", Persistent: true, ManualAck: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 1)},
	})
	slow.Subscribe(s.at("$share/g/~"), 1)
	s.publish("~", numbered(12)...)
	slow.Expect("0")
	slow.Disconnect()
	s.awaitOffline("~slow")
	s.session("~next").Expect(numbered(12)[1:]...)
	s.session("~slow").ExpectOnly("0")
}

func TestRetainedMessagesDoNotCompeteForTheQueue(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-queue-bytes", "1MiB")
	pub, images := s.client(), mq.Numbered("image", 66, 256<<10)
	for i, image := range images {
		pub.Retain("fw/"+numbered(len(images))[i], image)
	}
	pub.Retain("cfg/rate", "10")
	for _, persistent := range []bool{false, true} {
		c := s.join(mq.Options{Persistent: persistent})
		both := []mq.Filter{{Filter: "fw/#", QoS: 1}, {Filter: "cfg/#", QoS: 1}}
		c.Request(mq.Packet{Type: mq.Subscribe, Filters: both})
		pub.Publish("cfg/live", "meanwhile", 1)
		got := mq.Payloads(c.Drain())
		equal(t, "all images came", slices.Equal(sorted(got[:len(images)]), sorted(images)), true)
		equalList(t, "what followed them", got[len(images):], "10", "meanwhile")
		c.Disconnect()
	}
	equal(t, dropped, s.Metric(dropped, `cause="queue_full"`), 0)
}
