package releases

import (
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE (telos_\w+) (\w+)`)
	series     = regexp.MustCompile(`(?m)^(telos_\w+)\{(.*)\}`)
	label      = regexp.MustCompile(`(\w+)="(.*?)"`)
)

func TestMetricsAndSysTopicsAreStillThere(t *testing.T) {
	t.Parallel()
	current := serverFacts(t)
	forEachRelease(t, func(t *testing.T, r release) {
		report(t, brokenFacts(readFacts(t, r.path("server.txt")), current))
	})
}

func TestGuardSeesALostMetric(t *testing.T) {
	t.Parallel()
	page := harness.Shared(t).Must(http.MethodGet, "/metrics", nil).Body
	for want, edit := range map[string][2]string{
		"telos_sessions is a gauge":  {"telos_sessions", "telos_clients"},
		"telos_revision is a gauge":  {"telos_revision gauge", "telos_revision counter"},
		"has the label cause":        {"cause=", "why="},
		`counts reason="prohibited"`: {`"prohibited"`, `"forbidden"`},
	} {
		expectBreak(t, brokenFacts(metricFacts(page), metricFacts(strings.ReplaceAll(page, edit[0], edit[1]))), want)
	}
}

// serverFacts lists the metrics, the $SYS topics and the fields of server.json, alone and in a cluster.
func serverFacts(t *testing.T) (facts []string) {
	t.Helper()
	cluster := []string{"--db", testenv.PostgresURL(t), "--nats", "nats://" + testenv.StartNATS(t).Addr()}
	for where, flags := range map[string][]string{"alone: ": nil, "in a cluster: ": cluster} {
		s := harness.Start(t, append(flags, "--allow-anonymous")...)
		// Some series appear only once they have counted something.
		s.PutPrincipal("somebody", password)
		s.Join(mqtttest.Options{Username: "somebody", Password: password})
		c := s.Client()
		c.Command("!RESERVE/home/HASH{operational}")

		found := metricFacts(s.Must(http.MethodGet, "/metrics", nil).Body)
		c.Subscribe("$SYS/#", 1)
		for _, p := range c.Drain() {
			found = append(found, "the topic "+p.Topic)
		}
		for name := range readJSON[harness.Object](t, filepath.Join(s.Data, "server.json")) {
			found = append(found, "server.json has "+name)
		}
		for _, fact := range found {
			facts = append(facts, where+fact)
		}
		s.Kill()
	}
	return facts
}

func metricFacts(page string) (facts []string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		facts = append(facts, match[1]+" is a "+match[2])
	}
	for _, match := range series.FindAllStringSubmatch(page, -1) {
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			facts = append(facts, match[1]+" has the label "+pair[1])
			if pair[1] != "le" && pair[1] != "node" {
				facts = append(facts, match[1]+" counts "+pair[0])
			}
		}
	}
	return facts
}
