package engine

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

// loadRecords writes a file's records, one a line as table, key and quoted value, into a new journal.
func loadRecords(t *testing.T, name, version string, config Config) {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	j, err := journal.Open(config.File, journal.Options{Version: version, Log: config.Log})
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		var (
			table rune
			key   []byte
			value string
		)
		if _, err := fmt.Sscanf(line, "%c %x %q", &table, &key, &value); err != nil {
			t.Fatalf("%s: %v", strconv.Quote(line), err)
		}
		j.Put(journal.Table(table), key, []byte(value))
	}
	if err := j.Close(); err != nil {
		t.Fatal(err)
	}
}

// The records in testdata were written by format 1, when "t/#" allowed only the
// purpose a. They must never be made anew: users have files like them.
func TestFormat1StillOpensWhole(t *testing.T) {
	config := testConfig(t)
	loadRecords(t, "testdata/format1.txt", "1", config)
	_, address := serve(t, config, reserving("t/#", policies.AnyPurpose))

	back := mqtttest.Join(t, address, mqtttest.Options{ID: "keeper", Persistent: true})
	got := back.Expect("unacknowledged", "queued", "narrowed")
	if !back.Connack.Present || !got[0].Dup || got[1].Dup || got[0].ID != 1 || got[1].QoS != 2 ||
		got[1].Props.User("k")[0] != "v" ||
		got[2].Props.User("telos-purpose")[0] != "a/x" || got[2].Props.Int(mqtttest.SubscriptionID) != 7 {
		t.Errorf("the session came back as %v with %v", back.Connack, got)
	}
	// The client had sent packet 9 at QoS 2, and not released it.
	back.Send(mqtttest.Packet{Type: mqtttest.Publish, Topic: "t/again", Payload: "a repeat", QoS: 2, ID: 9, Dup: true})
	back.Await(mqtttest.Pubrec)
	back.ExpectNothing()

	for purpose, want := range map[string][]string{"a/x": {"narrowed", "queued"}, "a/y": {"queued"}, "b": nil} {
		reader := mqtttest.Join(t, address, mqtttest.Options{})
		reader.Subscribe("!AP/t/#{"+purpose+"}", 0)
		reader.ExpectOnly(want...)
	}
	heir := mqtttest.Join(t, address, mqtttest.Options{})
	heir.Subscribe("will", 0)
	heir.ExpectOnly("last words")
}
