package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// logRow is a row of the decision log.
type logRow struct {
	Seq, Revision, Count                                           int
	Kind, Client, Principal, Topic, Purpose, Reason, Basis, Detail string
	Allowed                                                        bool
	First, Last                                                    time.Time
}

func logRows(t *testing.T, s *harness.Server, query string) (rows []logRow) {
	t.Helper()
	text, err := json.Marshal(s.List("/v1/decisions?" + query))
	if err != nil || json.Unmarshal(text, &rows) != nil {
		t.Fatalf("rows of the wrong shape: %s", text)
	}
	return rows
}

func loggedCount(t *testing.T, s *harness.Server, query string) (sum int) {
	t.Helper()
	for _, row := range logRows(t, s, query) {
		sum += row.Count
	}
	return sum
}

func awaitLogged(t *testing.T, s *harness.Server, query string, want int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("the log counts %d for %s", want, query), func() bool {
		return loggedCount(t, s, query) == want
	})
}

func joinFor(s *harness.Server, id, filter, purpose string) *mqtttest.Client {
	c := s.Join(mqtttest.Options{ID: id})
	c.Subscribe("!AP/"+filter+"{"+purpose+"}", 1)
	return c
}

// countReceived counts the messages from cars by client and topic, and by client.
func countReceived(subscribers map[string]*mqtttest.Client) (map[[2]string]int, map[string]int) {
	received, total := map[[2]string]int{}, map[string]int{}
	for id, c := range subscribers {
		for _, m := range c.Drain() {
			if m.Topic != "weather" {
				received[[2]string{id, m.Topic}]++
				total[id]++
			}
		}
	}
	return received, total
}

func TestTheLogCountsWhatSubscribersReceived(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "operational,marketing", "")
		subscribers := map[string]*mqtttest.Client{
			"billing": joinFor(s, "billing", "cars/HASH", "operational/billing"),
			"ads":     joinFor(s, "ads", "cars/HASH", "marketing"),
			"both":    joinFor(s, "both", "cars/HASH", "operational"),
		}
		subscribers["both"].Subscribe("!AP/cars/1/PLUS{marketing}", 0)
		subscribers["billing"].Subscribe("weather", 0)
		car, random := s.Client(), rand.New(rand.NewPCG(5, 5))
		const published = 600
		for i := range published {
			if i == published/2 {
				s.Withdraw("cars/2/#", "marketing")
			}
			car.Publish(fmt.Sprintf("cars/%d/location", random.IntN(4)), "top secret", byte(random.IntN(3)))
		}
		car.Publish("weather", "rain", 1)
		received, total := countReceived(subscribers)
		if total["billing"] != published || total["ads"] >= published {
			t.Fatalf("received %v of %d", total, published)
		}
		s.Restart() // at once, so the last decisions are still in the broker

		for key, want := range received {
			if got := loggedCount(t, s, "allowed=true&client="+key[0]+"&topic="+key[1]); got != want {
				t.Errorf("%v received %d, and the log counts %d", key, want, got)
			}
		}
		for query, want := range map[string]int{
			"allowed=true&client=billing":                       published,
			"allowed=true&client=both&topic=cars/PLUS/location": published,
			"allowed=false&client=ads&topic=cars/2/HASH":        published - total["ads"],
			"client=both&purpose=Marketing": received[[2]string{
				"both", "cars/1/location",
			}],
			"topic=weather": 0,
			"kind=gap":      0,
			"kind=subscription&client=ads&topic=cars/HASH":                 1,
			"client=billing&until=1h":                                      0,
			"client=billing&since=1h&limit=1&order=oldest":                 published,
			"purpose=operational/billing&topic=PLUS/PLUS/location&limit=1": published,
		} {
			if got := loggedCount(t, s, query); got != want {
				t.Errorf("%s counts %d, want %d", query, got, want)
			}
		}
		if rows := logRows(t, s, "client=billing"); len(rows) > published/4 {
			t.Errorf("%d rows for %d messages on four topics: they were not folded", len(rows), published)
		}
		if export := s.Must(http.MethodGet, "/v1/decisions/export?kind=all", nil).Body; strings.Contains(export,
			"top secret") {
			t.Error("a payload is in the log")
		}
	})
}

func TestTheLogHasEveryKindOfDecision(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, append(flags, "--mode", "subscribe", "--audit-unreserved")...)
		s.Reserve("cars/#", "marketing", "")
		ads := joinFor(s, "ads", "cars/HASH", "marketing")
		ads.TrySubscribe(mqtttest.Filter{Filter: "!AP/cars/1{research}"})
		ads.TryPublish(mqtttest.Packet{Topic: "!RESERVE/no/braces", QoS: 1})
		s.Withdraw("cars/2/#", "marketing")
		// Far longer than Postgres can index, and not compressible.
		long := "long/" + fmt.Sprint(rand.New(rand.NewPCG(1, 1)).Perm(3000))
		ads.Subscribe("long/#", 1)
		ads.Publish(long, "x", 1)
		ads.Expect("x")
		for _, query := range []string{
			"kind=subscription&allowed=true&purpose=marketing",
			"allowed=false&purpose=research&reason=not_allowed",
			"kind=command&client=ads&reason=invalid",
			"kind=pause&allowed=false&reason=prohibited",
			"reason=unreserved&topic=" + url.QueryEscape(long),
		} {
			awaitLogged(t, s, query, 1)
		}
		for _, row := range logRows(t, s, "allowed=false") {
			if row.Detail == "" || strings.HasPrefix(row.Detail, row.Reason+":") {
				t.Errorf("the detail is missing, or repeats the reason: %+v", row)
			}
		}
	})
}

func TestTheLogIsStreamedSummarisedAndExported(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	s.Reserve("cars/#", "marketing", "")
	s.Withdraw("cars/2/#", "marketing")
	ads, car := joinFor(s, "ads", "cars/HASH", "marketing"), s.Client()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet,
		s.HTTP+"/v1/decisions/stream?topic=cars/1/HASH", nil)
	request.Header.Set("Authorization", "Bearer "+s.Token)
	stream, err := (&http.Client{Timeout: mqtttest.Patience}).Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()
	car.Publish("cars/2/location", "denied", 1)
	car.Publish("cars/1/location", "allowed", 1)
	ads.ExpectOnly("allowed")

	var row logRow
	for lines := bufio.NewScanner(stream.Body); row.Seq == 0 && lines.Scan(); {
		_ = json.Unmarshal([]byte(strings.TrimPrefix(lines.Text(), "data: ")), &row)
	}
	if row.Topic != "cars/1/location" || row.Client != "ads" || !row.Allowed || row.Count != 1 {
		t.Errorf("streamed %+v", row)
	}

	var summary struct {
		Delivered, Denied int
		Flows             []struct{ Topic, Purpose, Client string }
	}
	s.Must(http.MethodGet, "/v1/decisions/summary", nil).Decode(&summary)
	if got := fmt.Sprint(summary); got != "{1 1 [{cars/# marketing ads}]}" {
		t.Errorf("summary %s", got)
	}

	var event struct {
		Path   string
		Input  struct{ Topic, Purpose string }
		Result harness.Verdict
	}
	s.Must(http.MethodGet, "/v1/decisions/export?allowed=false", nil).Decode(&event)
	if got := fmt.Sprint(event); got != "{telos/decision {cars/2/location marketing} {false prohibited}}" {
		t.Errorf("exported %s", got)
	}

	for field, query := range map[string]string{
		"allowed": "allowed=maybe", "kind": "kind=deliveries", "since": "since=yesterday", "topic": "topic=cars/+/x",
		"cursor": "cursor=x",
	} {
		if r := s.Call(http.MethodGet, "/v1/decisions?"+query, nil); r.Status != http.StatusBadRequest ||
			!strings.Contains(r.Body, `"field":"`+field) {
			t.Errorf("%s: %d %s", query, r.Status, r.Body)
		}
	}
}

func TestARunWithoutAuditLeavesAGapAndACrashDoesNot(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "marketing", "")
		ads := joinFor(s, "ads", "cars/HASH", "marketing")
		ads.Publish("cars/1", "x", 1)
		ads.Expect("x")
		s.Flags = append(flags, "--audit=false")
		s.Crash()
		ads, sent := joinFor(s, "unseen", "cars/HASH", "marketing"), time.Now()
		ads.Publish("cars/1", "x", 1)
		ads.Expect("x")
		s.Flags = flags
		s.Restart()
		gaps := logRows(t, s, "kind=gap&order=oldest")
		if len(gaps) != 1 || gaps[0].Reason != "disabled" || gaps[0].First.After(sent) || gaps[0].Last.Before(sent) {
			t.Errorf("gaps %+v", gaps)
		}
		equal(t, "the deliveries on record from before the crash", loggedCount(t, s, "client=ads&allowed=true"), 1)
		if rows := logRows(t, s, "client=unseen&kind=all"); len(rows) > 0 {
			t.Errorf("--audit=false recorded %+v", rows)
		}
	})
}

func TestTheSpoolBridgesAnAbsentDatabase(t *testing.T) {
	t.Parallel()
	const topics = 200
	outage := func(t *testing.T, flags ...string) (*testenv.Postgres, *harness.Server, *mqtttest.Client) {
		t.Parallel()
		db := testenv.StartPostgres(t)
		s := harness.Start(t, append(flags, "--db", db.NewDatabase(t))...)
		s.Reserve("cars/#", "marketing", "")
		ads, car := joinFor(s, "ads", "cars/HASH", "marketing"), s.Client()
		awaitLogged(t, s, "kind=subscription&topic=cars/HASH", 1)
		db.Stop()
		for i := range topics {
			car.Publish(fmt.Sprint("cars/", i), "x", 1)
		}
		return db, s, ads
	}
	t.Run("across a stop", func(t *testing.T) {
		db, s, ads := outage(t)
		received := len(ads.Drain())
		s.Stop()
		db.Start()
		s.Start()
		s.Restart()
		if got, gaps := loggedCount(t, s, "client=ads&allowed=true"), logRows(t, s, "kind=gap"); received != topics ||
			got != topics || len(gaps) > 0 {
			t.Errorf("%d of %d received, %d logged, gaps %+v", received, topics, got, gaps)
		}
	})
	t.Run("gap", func(t *testing.T) {
		db, s, _ := outage(t, "--audit-spool", "4KiB")
		car, published := s.Client(), topics
		harness.Eventually(t, "the spool overflows", func() bool {
			car.Publish("cars/more", "x", 1)
			published++
			return s.Metric("telos_audit_lost_total") > 0
		})
		db.Start()
		s.AwaitLog("the decision log is written again")
		awaitLogged(t, s, "kind=delivery,gap", published)
		if gaps := logRows(t, s, "kind=gap"); len(gaps) == 0 || gaps[0].Reason != "overflow" {
			t.Errorf("gaps %+v", gaps)
		}
	})
	t.Run("hold", func(t *testing.T) {
		db, s, ads := outage(t, "--audit-spool", "4KiB", "--audit-overflow", "hold")
		harness.Eventually(t, "deliveries are held", func() bool { return s.Metric("telos_audit_holding") == 1 })
		s.Client().Publish("cars/late", "held", 1)
		ads.Ping()
		early := mqtttest.Payloads(ads.Unread())
		if strings.Contains(strings.Join(early, " "), "held") {
			t.Error("a message was delivered during the hold")
		}
		db.Start()
		s.AwaitLog("the decision log is written again")
		if got := len(early) + len(ads.Drain()); got != topics+1 {
			t.Errorf("received %d of %d", got, topics+1)
		}
		awaitLogged(t, s, "client=ads&allowed=true", topics+1)
		if gaps := logRows(t, s, "kind=gap"); len(gaps) > 0 {
			t.Errorf("gaps %+v", gaps)
		}
	})
}

func TestAnAuditorReadsUntilTheTokenIsRevoked(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	var made struct{ Token string }
	s.Must(http.MethodPost, "/v1/tokens", harness.Object{"name": "dpo", "scope": "auditor"}).Decode(&made)
	as := []string{"Authorization", "Bearer " + made.Token}
	equal(t, "an auditor's erasure", s.Call(http.MethodPost, "/v1/erasures", harness.Object{"filter": "#"},
		as...).Status, http.StatusForbidden)

	c := s.Client()
	c.Subscribe("weather", 1)
	c.Publish("weather", "rain", 1)
	contains(t, "the unreserved topics", s.Must(http.MethodGet, "/v1/unreserved", nil, as...).Body, `"weather"`)
	s.Reserve("weather", "research", "")
	equal(t, "unreserved topics after reserving", len(s.List("/v1/unreserved")), 0)

	tail := harness.Spawn(t, harness.Command(harness.Binary(t), "audit", "tail", "--server", s.HTTP, "--token",
		made.Token))
	tail.AwaitOutput(t, "Waiting")
	s.Must(http.MethodDelete, "/v1/tokens/dpo", nil)
	equal(t, "the exit status of the auditor's tail", tail.Wait(t), 3)
}

func TestRetentionPrunesOldRows(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--audit-retention", "1s")
	s.Reserve("cars/#", "marketing", "")
	joinFor(s, "ads", "cars/HASH", "marketing").Publish("cars/1", "x", 1)
	harness.Eventually(t, "only the pruning is on record", func() bool {
		rows := logRows(t, s, "kind=all")
		return len(rows) == 1 && rows[0].Kind == "prune"
	})
	expectAuditCommand(t, s, 0, "audit verify", "intact")
}
