package releases

import (
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// commandSets are the flags under which topic commands are recorded, by the file that holds them.
var commandSets = map[string][]string{"topics.json": nil, "topics-hivepbac.json": {"--hivepbac-compat"}}

func TestTopicCommandsStillWork(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		for file, flags := range commandSets {
			report(t, repeatVisits(t, harness.Start(t, flags...), readJSON[[]visit](t, r.path(file))))
		}
	})
}

func TestGuardSeesALostTopicCommand(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--keyword-aip", "!NARROW")
	expectBreak(t, repeatVisits(t, s, readJSON[[]visit](t, firstRelease.path("topics.json"))), "!AIP/home/x")
}

func recordTopicCommands(t *testing.T, r release) {
	user := func(key, value string) mqtttest.Props { return mqtttest.Props{mqtttest.User(key, value)} }
	steps := []step{
		{Subscribe: "!REPLY"},
		{Publish: "!RESERVE/home/HASH{operational,marketing|marketing/individualized}"},
		{Publish: "!RESERVE/home/PLUS/power{research}"},
		{Publish: "!RESERVE/vault/HASH{|}"},
		{Publish: "!RESERVE/safe/HASH{|*}"},
		{Publish: "!RESERVE/home/HASH"},
		{Publish: "!PBAC/CRES/home/PLUS/power"},
		{Publish: "!PBAC/ARES/home/HASH"},
		{Subscribe: "!AP/vault/HASH{operational}"},
		{Subscribe: "!AP/home/HASH{marketing/individualized}"},
		{Subscribe: "!AP/home/HASH{marketing/analytics}"},
		{Publish: "home/x", Payload: "delivered"},
		{Publish: "!AIP/home/x{marketing}", Payload: "narrowed to it"},
		{Publish: "!AIP/home/x{marketing|marketing/analytics}", Payload: "narrowed past it"},
		{Publish: "home/x", Payload: "not among the allowed", Props: user("allow-purposes", "operational")},
		{Publish: "home/x", Payload: "among the prohibited", Props: user("prohibit-purposes", "marketing")},
		{Publish: "!PBAC/WITHDRAW/home/HASH{marketing}"},
		{Publish: "home/x", Payload: "withdrawn"},
		{Unsubscribe: "!AP/home/HASH{marketing/analytics}"},
		{Subscribe: "home/#", Props: user("purpose", "operational")},
		{Publish: "home/x", Payload: "by property"},
		{Unsubscribe: "home/#"},
		{Subscribe: "$share/g/!AP/home/x{operational}"},
		{Subscribe: "!AP/$share/h/home/y{operational}"},
		{Publish: "home/x", Payload: "shared"},
		{Publish: "home/y", Payload: "shared too"},
		{Publish: "!PBAC/PRESUB/device/home/z{operational/billing}"},
		{Subscribe: "home/z"},
		{Publish: "home/z", Payload: "presubscribed"},
		{Publish: "!PBAC/PRESUB/device/home/z{}"},
		{Publish: "home/z", Payload: "no longer"},
		{Subscribe: "answers"},
		{Publish: "!RESERVE/vault/HASH{}", Props: mqtttest.Props{
			mqtttest.Text(mqtttest.ResponseTopic, "answers"), mqtttest.Text(mqtttest.CorrelationData, "7"),
		}},
		{Subscribe: "vault/#"},
		{Subscribe: "!PBAC/ERASURES"},
		{Publish: "!PBAC/SET/prohibit_ancestors", Payload: "true"},
	}
	visits := []visit{{Client: "device", Steps: steps}}
	// Some of these end subscriptions, so each has a client of its own.
	for _, verb := range []string{"PERSIST", "RELOAD", "CLEAR", "RESET"} {
		visits = append(visits, visit{Client: verb, Steps: []step{
			{Publish: "!PBAC/" + verb}, {Subscribe: "!REPLY"}, {Publish: "!PBAC/CRES/home/x"},
			{Publish: "!RESERVE/home/x{operational}"},
		}})
	}
	for file, flags := range commandSets {
		recordVisits(t, harness.Start(t, flags...), r.path(file), visits)
	}
}
