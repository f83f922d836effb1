package e2e

import (
	"database/sql"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// expectAuditCommand runs telos against s. It must exit with status, having printed all of parts.
func expectAuditCommand(t *testing.T, s *harness.Server, status int, args string, parts ...string) string {
	t.Helper()
	p := harness.Spawn(t, harness.Command(harness.Binary(t), append(strings.Fields(args), "--data", s.Data)...))
	if got := p.Wait(t); got != status {
		t.Errorf("telos %s exited with %d, want %d:\n%s", args, got, status, p.Output())
	}
	for _, part := range parts {
		contains(t, "the output of telos "+args, p.Output(), part)
	}
	return p.Output()
}

func editDatabase(t *testing.T, s *harness.Server, statement string) {
	t.Helper()
	driver, source := "sqlite", filepath.Join(s.Data, "telos.db")+"?_pragma=busy_timeout(5000)"
	if i := slices.Index(s.Flags, "--db"); i >= 0 {
		driver, source = "pgx", s.Flags[i+1]
	}
	db, err := sql.Open(driver, source)
	must(t, err)
	defer db.Close()
	_, err = db.Exec(statement)
	must(t, err)
}

func TestAuditReplayAndVerifyFindAnEditedWithdrawal(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "operational,marketing", "")
		car := s.Client()
		car.Retain("cars/1/parked", "before the consent to research")
		ads := joinFor(s, "ads", "cars/HASH", "marketing")
		car.Publish("!AIP/cars/1/location{operational}", "narrowed", 1)
		car.Publish("cars/1/location", "first", 1)
		ads.ExpectOnly("before the consent to research", "first")
		s.Withdraw("cars/1/#", "marketing")
		car.Publish("cars/1/location", "second", 1)
		s.Reserve("cars/#", "research", "")
		lab := joinFor(s, "outsider", "cars/HASH", "research")
		car.Publish("cars/2/location", "third", 1)
		lab.ExpectOnly("third")
		s.PutPolicy(`findings contains "research by a stranger" if { input.decision.kind == "delivery"; ` +
			`input.decision.allowed; input.decision.purpose == "research" }`)
		awaitLogged(t, s, "kind=delivery&topic=cars/HASH", 7)

		expectAuditCommand(t, s, 0, "audit replay --topic cars/# --kind delivery",
			"Decided 7 of 7 rows again: 0 disagreements", "Finding in 1 row: research by a stranger", "outsider")
		expectAuditCommand(t, s, 1, "audit replay --fail-on-findings", "1 finding")
		expectAuditCommand(t, s, 0, "audit --allowed=false --reason prohibited", "denied", "ads", "cars/1/location")
		expectAuditCommand(t, s, 0, "audit status", "recording", "for 90 days")

		// As PowerShell saves it.
		file, saved := filepath.Join(t.TempDir(), "checkpoint.json"), []byte{0xFF, 0xFE}
		for _, unit := range utf16.Encode([]rune(expectAuditCommand(t, s, 0, "audit checkpoint"))) {
			saved = append(saved, byte(unit), byte(unit>>8))
		}
		must(t, os.WriteFile(file, saved, 0o600))
		expectAuditCommand(t, s, 0, "audit verify --checkpoint "+file, "Both chains are intact")

		editDatabase(t, s, "UPDATE changes SET body = replace(body, 'marketing', 'research') WHERE kind = 'withdraw'")
		expectAuditCommand(t, s, 1, "audit replay", "1 disagreement.", "cars/1/location to ads",
			"the log says denied (prohibited)")
		expectAuditCommand(t, s, 1, "audit verify", "does not match its hash")
	})
}

func TestAuditTailPrintsNewDecisions(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	s.Reserve("cars/#", "marketing", "")
	tail := harness.Spawn(t, harness.Command(harness.Binary(t), "audit", "tail", "--data", s.Data))
	tail.AwaitOutput(t, "Waiting")
	joinFor(s, "ads", "cars/HASH", "marketing").Publish("cars/9", "x", 1)
	tail.AwaitOutput(t, "cars/9")
	s.Stop()
	equal(t, "the exit status once the server is gone", tail.Wait(t), 3)
}

func TestExplainAnswersForThePast(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "marketing", "")
		between := time.Now()
		s.Withdraw("cars/1/#", "marketing")
		s.Restart()
		for _, c := range []struct {
			field  string
			value  any
			reason string
		}{{"revision", 1, "unreserved"}, {"revision", 2, "allowed"}, {"at", between, "allowed"},
			{"revision", 3, "prohibited"}} {
			var v harness.Verdict
			s.Must(http.MethodPost, "/v1/explain", harness.Object{"topic": "cars/1/x", "purpose": "marketing",
				c.field: c.value}).Decode(&v)
			equal(t, fmt.Sprint("the reason at ", c.value), v.Reason, c.reason)
		}
	})
}

func TestAuditReportsNameRecipientsAndConsent(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.PutPolicy(`purposes["marketing"] := {"legal_basis": "consent"}` + "\n" +
			`purposes["research"] := {"legal_basis": "public task"}`)
		s.Reserve("cars/#", "marketing,research", "")
		s.Reserve("homes/#", "billing", "")
		const hostile = `=1+1<script>`
		ads := joinFor(s, hostile, "cars/HASH", "marketing/mail")
		ads.Publish("cars/1/location", "x", 1)
		ads.Publish("cars/2/location", "x", 1)
		ads.ExpectOnly("x", "x")
		s.Withdraw("cars/1/#", "marketing")
		ads.Publish("cars/1/location", "x", 1)
		awaitLogged(t, s, "kind=delivery&topic=cars/HASH", 3)
		s.PutPolicy(`purposes["marketing"] := {"legal_basis": "changed since"}`)

		report := func(path string) string {
			var r struct {
				Purposes []struct {
					Purpose           string
					Basis             string `json:"legal_basis"`
					Delivered, Denied int
					Topics, Reserved  []string
					Recipients        []struct{ Client string }
				}
				Consent []struct{ Kind, Filter string }
			}
			s.Must(http.MethodGet, "/v1/reports/"+path, nil).Decode(&r)
			return fmt.Sprint(r)
		}
		equal(t, "the access report", report("access?topic=cars/1/HASH"),
			"{[{marketing/mail consent 1 1 [cars/1/location] [] [{"+hostile+
				"}]}] [{reserve cars/#} {withdraw cars/1/#}]}")
		equal(t, "the report on a time before", report("access?until=1h"), "{[] []}")
		equal(t, "the processing report", report("processing?topic=cars/2/HASH"),
			"{[{marketing changed since 0 0 [] [cars/#] []} {marketing/mail consent 1 0 [cars/2/location] [] [{"+
				hostile+"}]} {research  0 0 [] [cars/#] []}] []}")
		s.Reserve("cars/1/#", "*", "")
		equal(t, "the processing report after a withdrawal", report("processing?topic=cars/1/battery"),
			"{[{*  0 0 [] [cars/1/#] []} {research  0 0 [] [cars/#] []}] []}")

		page := expectAuditCommand(t, s, 0, "audit report access --format html", "&lt;script&gt;",
			"withdrew consent to marketing")
		equal(t, "a script in the page", strings.Contains(page, "<script"), false)
		table, err := csv.NewReader(strings.NewReader(expectAuditCommand(t, s, 0, "audit report access --format csv"))).
			ReadAll()
		must(t, err)
		equalList(t, "the recipient's row", table[3][:7], "recipient", "marketing/mail", "consent", "",
			"'"+hostile, "", "2")
	})
}

func TestErasureDropsNotifiesAndTracks(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "marketing", "")
		session := func(id string) *mqtttest.Client { return s.Join(mqtttest.Options{ID: id, Persistent: true}) }
		online, away, bystander := session("online"), session("away"), joinFor(s, "bystander", "cars/2/HASH",
			"marketing")
		unmodified := joinFor(s, "unmodified", "cars/1/HASH", "marketing")
		for _, c := range []*mqtttest.Client{online, away} {
			c.Subscribe("!AP/cars/HASH{marketing}", 1)
		}
		for _, c := range []*mqtttest.Client{online, away, bystander} {
			c.Subscribe("!PBAC/ERASURES", 1)
		}
		car := s.Join(mqtttest.Options{Will: &mqtttest.Packet{Topic: "cars/1/last", Payload: "will", QoS: 1}})
		car.Publish("cars/1/location", "seen", 1)
		away.ExpectOnly("seen")
		away.Disconnect()
		car.Retain("cars/1/parked", "stored")
		car.Publish("cars/2/location", "other", 1)
		online.ExpectOnly("seen", "stored", "other")
		unmodified.ExpectOnly("seen", "stored")

		expectAuditCommand(t, s, 0, "erase cars/1/# --dry-run", "Nothing was erased")
		expectAuditCommand(t, s, 0, "erase cars/1/# --note secret-case",
			"Erasure 1 of cars/1/# dropped 1 retained, 1 queued and 1 will messages. 0 of 3 recipients")
		expectNotice := func(payload string, topics ...string) {
			t.Helper()
			var notice struct {
				ID     int
				Topics []string
			}
			must(t, json.Unmarshal([]byte(payload), &notice))
			equal(t, "the notice's id", notice.ID, 1)
			equal(t, "the note in a notice", strings.Contains(payload, "secret-case"), false)
			equalList(t, "the notice's topics", sorted(notice.Topics), topics...)
		}
		expectNotice(online.Await(mqtttest.Publish).Payload, "cars/1/location", "cars/1/parked")
		online.Command("!PBAC/ERASED/1")
		online.Command("!PBAC/ERASED/1")
		bystander.ExpectOnly("other")
		equal(t, "a bystander's confirmation fails",
			bystander.TryPublish(mqtttest.Packet{Topic: "!PBAC/ERASED/1", QoS: 1}).Failed(), true)

		s.Restart()
		session("online").ExpectNothing()
		joinFor(s, "newcomer", "cars/1/HASH", "marketing").ExpectNothing()
		away = session("away")
		got := sorted(mqtttest.Payloads(away.Drain()))
		if len(got) != 2 || got[0] != "other" {
			t.Fatalf("the offline client got %q, want the other car's message and a notice", got)
		}
		expectNotice(got[1], "cars/1/location")
		away.Command("!PBAC/ERASED/1")
		expectAuditCommand(t, s, 0, "erasures 1", "2 of 3 recipients", "not yet")
		expectAuditCommand(t, s, 0, "erasures confirm 1 unmodified", "3 of 3 recipients", "by admin")
		expectAuditCommand(t, s, 0, "erasures", "3 of 3", "secret-case")
		expectAuditCommand(t, s, 5, "erasures 2", "no erasure")
		expectAuditCommand(t, s, 1, "erase cars/#/x", "cars/#/x")
		equal(t, "the erasure's rows in the chain", len(logRows(t, s, "kind=erasure")), 4)
		expectAuditCommand(t, s, 0, "audit verify")
	})
}
