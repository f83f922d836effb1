package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// expectSoundLog verifies the log, once the database has all that was recorded.
func expectSoundLog(t *testing.T, s *harness.Server) {
	t.Helper()
	s.Must(http.MethodGet, "/v1/decisions/export?kind=gap", nil) // an export waits for that
	contains(t, "the verification", s.Must(http.MethodPost, "/v1/audit/verify", harness.Object{}).Body, `"ok":true`)
}

func awaitReceived(t *testing.T, r *harness.Reader, count int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(count, " messages have come"), func() bool { return r.Count() >= count })
}

func TestLogHasAllThatAFleetsSubscribersReceivedAfterKill(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		const most = 20_000
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "billing", "")
		readers := map[string]*harness.Reader{}
		for round := range 3 {
			for qos, share := range []string{"", "$share/group/"} {
				id := fmt.Sprint("service-", round, "-", qos)
				c := s.Join(mq.Options{ID: id})
				c.Subscribe(share+"!AP/cars/HASH{billing}", byte(qos))
				readers[id] = harness.StartReader(c)
			}
			first := readers[fmt.Sprint("service-", round, "-0")]
			fleet := harness.StartFleet(s.Client(), fmt.Sprint("cars/", round), most)
			awaitReceived(t, first, 500)
			if round > 0 { // so that a part is in the database already
				expectSoundLog(t, s)
			}
			awaitReceived(t, first, min(first.Count()+500, most))
			s.Crash()
			fleet.Wait()
		}
		expectSoundLog(t, s)
		for id, r := range readers {
			s.ExpectOnRecord(id, "cars/#", r.Received())
		}
		equal(t, "the number of gaps", len(logRows(t, s, "kind=gap")), 0)
		expectAuditCommand(t, s, 0, "audit replay", ": 0 disagreements")
	})
}

func TestEachWayOfDeliveryIsOnRecordAfterKill(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.Reserve("cars/#", "billing", "")
	const filter = "!AP/cars/HASH{billing}"
	options := mq.Options{ID: "service", Persistent: true, ManualAck: true}
	s.offline("service", filter, 1)
	s.publish("cars/queued", "queued")
	s.join(options).Expect("queued") // and does not acknowledge it
	s.Crash()

	s.client().Retain("cars/retained", "retained")
	service := s.join(options)
	service.Expect("queued", "retained")
	service.Subscribe(filter, 1)
	service.Expect("retained")
	s.join(mq.Options{Will: &mq.Packet{Topic: "cars/will", Payload: "will"}}).Drop()
	service.Expect("will")

	// This reader takes one byte of a message that is larger than its socket's buffers.
	slow := joinFor(s.Server, "slow", "cars/large", "billing")
	s.publish("cars/large", strings.Repeat("x", 900<<10))
	_, err := slow.Conn.Read(make([]byte, 1))
	must(t, err)
	s.Crash()

	expectSoundLog(t, s.Server)
	got := s.Deliveries("service", "cars/#")
	delete(got, "cars/large") // whose write may not have begun
	if want := map[string]int{"cars/queued": 2, "cars/retained": 2, "cars/will": 1}; !maps.Equal(got, want) {
		t.Errorf("the log counts %v, want %v", got, want)
	}
	equal(t, "the deliveries of the message that was cut off", s.Deliveries("slow", "cars/#")["cars/large"], 1)
}

// An outage is a server whose Postgres has stopped, with a subscriber to all cars.
type outage struct {
	*harness.Server
	t        *testing.T
	postgres *testenv.Postgres
	service  *mq.Client
	gateway  *mq.Client
	sent     int
}

func startOutage(t *testing.T, flags ...string) *outage {
	t.Parallel()
	o := &outage{t: t, postgres: testenv.StartPostgres(t)}
	o.Server = harness.Start(t, append(flags, "--db", o.postgres.NewDatabase(t))...)
	o.Reserve("cars/#", "billing", "")
	o.service, o.gateway = o.Join(mq.Options{ID: "service", Persistent: true}), o.Client()
	o.service.Subscribe("!AP/cars/HASH{billing}", 1)
	expectSoundLog(t, o.Server)
	o.postgres.Stop()
	return o
}

// publishUntil publishes on a new topic each time, at least once.
func (o *outage) publishUntil(what string, holds func() bool) {
	o.t.Helper()
	harness.Eventually(o.t, what, func() bool {
		o.sent++
		o.gateway.Publish(fmt.Sprint("cars/", o.sent), "x", 1)
		return holds()
	})
}

func (o *outage) files() []string {
	files, err := filepath.Glob(filepath.Join(o.Data, "decisions", "*.batch"))
	must(o.t, err)
	return files
}

// end starts both again after the server has been killed.
func (o *outage) end() {
	o.t.Helper()
	o.postgres.Start()
	o.Start()
	expectSoundLog(o.t, o.Server)
}

func countTopics(messages []mq.Packet) map[string]int {
	topics := map[string]int{}
	for _, m := range messages {
		topics[m.Topic]++
	}
	return topics
}

func TestBacklogOfAnOutageSurvivesKillAndIsStoredOnce(t *testing.T) {
	o := startOutage(t)
	o.publishUntil("two files wait", func() bool { return len(o.files()) >= 2 })
	o.publishUntil("the write-ahead log has more", func() bool { return true })
	received := countTopics(o.service.Drain())
	o.Kill()
	kept := map[string][]byte{}
	for _, path := range o.files() {
		kept[path] = []byte(readFile(t, path))
	}
	o.end()
	// As if it had been killed again before it removed what it had stored.
	o.Kill()
	for path, data := range kept {
		must(t, os.WriteFile(path, data, 0o600))
	}
	o.Start()
	expectSoundLog(t, o.Server)
	equal(t, "the messages received", len(received), o.sent)
	o.ExpectOnRecord("service", "cars/#", received)
	equal(t, "the number of gaps", len(logRows(t, o.Server, "kind=gap")), 0)
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func TestDamagedBacklogFileIsNamedInTheLogAndItsGap(t *testing.T) {
	o := startOutage(t)
	o.publishUntil("two files wait", func() bool { return len(o.files()) >= 2 })
	o.service.Drain()
	o.Kill()
	damaged := o.files()[0]
	must(t, os.Truncate(damaged, 10))
	o.end()
	o.AwaitLog("the decision log has a gap", filepath.Base(damaged))
	gaps, logged := logRows(t, o.Server, "kind=gap"), o.Deliveries("service", "cars/#")
	if len(gaps) != 1 || gaps[0].Reason != "damaged" || !strings.Contains(gaps[0].Detail, filepath.Base(damaged)) {
		t.Errorf("gaps %+v", gaps)
	}
	equal(t, "the first delivery's count", logged["cars/1"], 0)
	equal(t, "the last delivery's count", logged[fmt.Sprint("cars/", o.sent)], 1)
}

func TestGapPastTheSpoolCountsExactlyWhatWasLostAcrossKill(t *testing.T) {
	o := startOutage(t, "--audit-spool", "4KiB")
	o.publishUntil("the spool overflows", func() bool { return o.Metric("telos_audit_lost_total") >= 5 })
	equal(t, "the messages received", len(o.service.Drain()), o.sent)
	lost := int(o.Metric("telos_audit_lost_total"))
	o.Kill()
	o.end()
	equal(t, "the gaps' count", loggedCount(t, o.Server, "kind=gap&reason=overflow"), lost)
	// The subscription for Drain's marker is the one decision that is no delivery.
	marker := loggedCount(t, o.Server, "kind=subscription&topic="+mq.MarkerRoot+"HASH")
	equal(t, "what is logged or counted as lost", len(o.Deliveries("service", "cars/#"))+marker+lost, o.sent+1)
}

func TestHoldPastTheSpoolLosesNothingAcrossKill(t *testing.T) {
	o := startOutage(t, "--audit-spool", "4KiB", "--audit-overflow", "hold")
	reader := harness.StartReader(o.service)
	o.publishUntil("deliveries are held", func() bool { return o.Metric("telos_audit_holding") == 1 })
	o.publishUntil("some messages wait", func() bool { return o.sent > reader.Count()+5 })
	o.Kill()
	received := reader.Received()
	o.end()
	o.ExpectOnRecord("service", "cars/#", received)
	for _, m := range o.Join(o.service.Options).Drain() {
		received[m.Topic]++
	}
	expectSoundLog(t, o.Server)
	logged := o.Deliveries("service", "cars/#")
	for i := 1; i <= o.sent; i++ {
		if topic := fmt.Sprint("cars/", i); received[topic] == 0 || logged[topic] < received[topic] {
			t.Errorf("%s was received %d times, and is logged %d times", topic, received[topic], logged[topic])
		}
	}
	equal(t, "the number of gaps", len(logRows(t, o.Server, "kind=gap")), 0)
}

func TestUsedDatabaseThatIsNotUTF8LogsEveryTopic(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	each(t, []string{"LATIN1", "EUC_JP"}, func(t *testing.T, encoding string) {
		s := ownStage(t, "--db", usedIn(t, postgres, encoding))
		s.Reserve("prices/#", "billing", "")
		service := joinFor(s.Server, "kasse-€", "prices/€/HASH", "billing")
		for _, afterwards := range []func(){func() { mustTelos(t, "audit", "seal", "--data", s.Data) }, s.Crash} {
			s.publish("prices/€/🚗", "x")
			service.Expect("x")
			afterwards()
		}
		expectSoundLog(t, s.Server)
		equal(t, "the deliveries", s.Deliveries("kasse-€", "prices/€/#")["prices/€/🚗"], 2)
		expectAuditCommand(t, s.Server, 0, "audit replay", ": 0 disagreements")
	})
}
