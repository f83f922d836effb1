package e2e

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

// warningsOf returns the warnings in the JSON answer to a request, as one text.
func warningsOf(s *harness.Server, method, path string, body any) string {
	var answer struct{ Warnings []string }
	s.Must(method, path, body).Decode(&answer)
	return strings.Join(answer.Warnings, "\n")
}

// deliverFor has a client of its own receive one message on each of topics, and waits until the log knows.
func deliverFor(t *testing.T, s *harness.Server, client, purpose string, topics ...string) {
	t.Helper()
	c := s.Client()
	for _, topic := range topics {
		c.Retain(topic, "x")
	}
	reader := joinFor(s, client, topics[0], purpose)
	for _, topic := range topics[1:] {
		reader.Subscribe("!AP/"+topic+"{"+purpose+"}", 1)
	}
	awaitLogged(t, s, "allowed=true&client="+client, len(topics))
}

func TestQueriesReportsAndErasuresNameTheFilterProbablyMeant(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		for _, filter := range []string{"home/wb-17/#", "home/wb-18/#", "fleet/#", "gone/away/#"} {
			s.Reserve(filter, "marketing", "")
		}
		deliverFor(t, s, "ads", "marketing", "home/wb-17/kwh", "home/wb-17/phase/1", "fleet/truck-204/gps",
			"gone/away/x")
		s.Unreserve("gone/away/#")

		for typed, meant := range map[string]string{
			"home/wb-17": "home/wb-17/#", "home/wb-17/": "home/wb-17/#", "home/wb-17/+": "home/wb-17/#",
			"/home/wb-17/#": "home/wb-17/#", "Home/WB-17": "home/wb-17/#", "hoem/wb-17/#": "home/wb-17/#",
			"home/wb-71/#": "home/wb-17/#", " home/wb-17/#": "home/wb-17/#", "home": "home/#",
			"home/wb-18":      "home/wb-18/#", // reserved, and nothing is logged
			"fleet/truck-204": "fleet/truck-204/#", "fleet/Truck-204/#": "fleet/truck-204/#",
			"fleet/truck-240/#": "fleet/truck-204/#",
			"gone/away":         "gone/away/#", "gone/aawy/#": "gone/away/#", // logged, and nothing is reserved
			"home/wb-17/#": "", "home/wb-17/kwh": "", "home/wb-18/#": "", "home/+/kwh": "",
			"fleet/bus-9/#": "", "#": "",
		} {
			query := "?topic=" + url.QueryEscape(typed)
			for route, warnings := range map[string]string{
				"decisions": warningsOf(s, http.MethodGet, "/v1/decisions"+query, nil),
				"summary":   warningsOf(s, http.MethodGet, "/v1/decisions/summary"+query, nil),
				"report":    warningsOf(s, http.MethodGet, "/v1/reports/access"+query, nil),
				"erasure":   warningsOf(s, http.MethodPost, "/v1/erasures?dry_run", harness.Object{"filter": typed}),
			} {
				what := fmt.Sprintf("the warnings of %s on %q", route, typed)
				if meant == "" {
					equal(t, what+": "+warnings, strings.Contains(warnings, `"`), false)
				} else {
					contains(t, what, warnings, fmt.Sprintf("did you mean %q?", meant))
				}
			}
		}
		contains(t, "the warning on a stranger", warningsOf(s, http.MethodGet, "/v1/reports/access?topic=other/HASH",
			nil), "no reservation matches")

		for _, command := range []string{
			"audit --topic", "audit --json --topic", "audit export --topic", "audit replay --topic",
			"audit report processing --format csv --topic", "erase --dry-run", "erase",
		} {
			expectAuditCommand(t, s, 0, command+" home/wb-17", `warning: the filter "home/wb-17"`,
				`did you mean "home/wb-17/#"?`)
		}
		contains(t, "the printable report",
			s.Must(http.MethodGet, "/v1/reports/access?format=html&topic=home/wb-17", nil).Body, "did you mean")
	})
}

func TestAQueryForAPurposeCanIncludeThoseUnderIt(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.PutPolicy(`purposes["marketing"] := {}` + "\n" + `purposes["research"] := {}` + "\n" +
			`purposes["research/ads"] := {"also_under": ["marketing"]}`)
		s.Reserve("cars/#", "*", "")
		deliverFor(t, s, "child", "marketing/analytics", "cars/1")
		deliverFor(t, s, "grafted", "research/ads/tests", "cars/2")
		deliverFor(t, s, "lookalike", "marketing-free", "cars/3")

		equal(t, "the rows for exactly marketing", loggedCount(t, s, "purpose=marketing"), 0)
		equal(t, "the rows under marketing", loggedCount(t, s, "purpose_under=Marketing"), 2)
		equal(t, "those of them on one topic", loggedCount(t, s, "purpose_under=marketing&topic=cars/2"), 1)
		for query, want := range map[string]string{
			"purpose=marketing&topic=cars/1":   `such as "marketing/analytics"`,
			"purpose=marketing&client=grafted": `such as "research/ads/tests"`,
			"purpose_under=marketnig":          `the nearest declared purpose is "marketing"`,
			"purpose=marketing&allowed=false":  "",
			"purpose=marketing/analytics":      "",
			"purpose_under=marketing":          "",
		} {
			warnings := warningsOf(s, http.MethodGet, "/v1/decisions?"+query, nil)
			equal(t, "whether "+query+" is warned of: "+warnings, warnings != "", want != "")
			contains(t, "the warnings of "+query, warnings, want)
		}
		expectAuditCommand(t, s, 0, "audit --purpose marketing --allowed=true", "leaves out decisions",
			"--purpose-under")
		expectAuditCommand(t, s, 0, "audit --purpose-under marketing --allowed=true", "child", "grafted")

		deliverFor(t, s, "exact", "marketing", "cars/4")
		expectAuditCommand(t, s, 0, "audit export --purpose marketing", "leaves out decisions", "cars/4")
	})
}

func TestAReportCoversEveryFilterGiven(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		for _, filter := range []string{"cars/7/#", "phones/a,b/#", "cars/8/#"} {
			s.Reserve(filter, "marketing", "")
		}
		deliverFor(t, s, "ads", "marketing", "cars/7/gps", "phones/a,b/gps", "cars/8/gps")
		const filters = " --topic cars/7/# --topic phones/a,b/# --topic cars/7/gps"
		table, err := csv.NewReader(strings.NewReader(expectAuditCommand(t, s, 0, "audit report access --format csv"+
			filters))).ReadAll()
		must(t, err)
		column := func(record string, index int) (cells []string) {
			for _, row := range table {
				if row[0] == record {
					cells = append(cells, row[index])
				}
			}
			return cells
		}
		equalList(t, "the filters", column("report", 3), "cars/7/#", "phones/a,b/#", "cars/7/gps")
		equalList(t, "the topics", column("topic", 3), "cars/7/gps", "phones/a,b/gps")
		equalList(t, "the history of consent", column("consent", 3), "cars/7/#", "phones/a,b/#")
		equalList(t, "the messages, each counted once", column("recipient", 6), "2")
		var end struct {
			Changes, Decisions struct {
				Seq  int
				Hash string
			}
		}
		s.Must(http.MethodGet, "/v1/audit/checkpoint", nil).Decode(&end)
		equalList(t, "the checkpoint's positions", column("checkpoint", 6), fmt.Sprint(end.Changes.Seq),
			fmt.Sprint(end.Decisions.Seq))
		equalList(t, "its hashes", column("checkpoint", 9), "changes "+end.Changes.Hash,
			"decisions "+end.Decisions.Hash)

		expectAuditCommand(t, s, 0, "audit report processing --format csv"+filters,
			"reserved,marketing,consent,cars/7/#", `consent,"phones/a,b/#"`)
		equal(t, "the rows under two filters of one fleet", loggedCount(t, s, "topic=cars/7/HASH&topic=cars/8/gps"), 2)
		expectAuditCommand(t, s, 0, "audit --kind delivery --kind subscription", "delivered", "subscribed")
		expectAuditCommand(t, s, 0, "audit --client nobody --client ads", "warning: --client takes one value",
			"cars/8/gps")
		equal(t, "the status for too many filters",
			s.Call(http.MethodGet, "/v1/decisions?"+strings.Repeat("topic=a&", 101), nil).Status, 400)
	})
}
