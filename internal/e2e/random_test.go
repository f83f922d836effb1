package e2e

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

var (
	firstSeed = flag.Uint64("model.seed", 1, "the first seed of the model-based test")
	seedCount = flag.Uint64("model.seeds", 3, "how many seeds it tries in each mode")
	stepCount = flag.Int("model.steps", 400, "how many steps it takes for each")
)

var (
	walkClients  = []string{"c1", "c2", "c3", "c4"}
	walkTopics   = []string{"m", "m/a", "m/b", "m/a/a", "m/a/b", "m/b/a"}
	walkFilters  = []string{"m/#", "m/+", "m/a", "m/b", "m/a/#", "m/+/a", "m/a/+", "m/+/#", "m/a/b"}
	walkPurposes = []string{"p", "p/x", "p/y", "q"}
)

// A walk takes the same random steps on a server and on the model.
type walk struct {
	*stage
	random  *rand.Rand
	model   *model
	device  *mq.Client
	online  map[string]*mq.Client
	history []string
	got     map[string]map[string]int // the messages that have come, by client and topic

	published, received int
}

func TestRandomStepsAgreeWithANaiveModel(t *testing.T) {
	t.Parallel()
	for i, mode := range modes {
		for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
			run(t, fmt.Sprintf("%s/seed%d", mode, seed), func(t *testing.T) {
				flags := []string{"--mode", mode, "--audit-unreserved"}
				if seed%3 == 0 {
					flags = append(flags, allOnDisk...)
				}
				s := ownStage(t, flags...)
				w := newWalk(s, mode, rand.New(rand.NewPCG(seed, uint64(i))))
				for range *stepCount {
					w.step()
					w.compare()
				}
				w.restart(true)
				expectSoundLog(t, w.Server)
				w.compareLog()
				expectAuditCommand(t, w.Server, 0, "audit replay", ": 0 disagreements")
				if w.received < *stepCount/20 {
					t.Errorf("only %d messages were delivered, which shows too little", w.received)
				}
			})
		}
	}
}

func newWalk(s *stage, mode string, random *rand.Rand) *walk {
	w := &walk{stage: s, random: random, device: s.client(), online: map[string]*mq.Client{}, model: &model{
		mode: mode, consent: consent{map[string]terms{}, map[string][]string{}},
		presubs: map[[2]string]string{}, sessions: map[string]*modelSession{}, retained: map[string]modelMessage{},
	}}
	w.got = map[string]map[string]int{}
	for _, client := range walkClients {
		w.got[client] = map[string]int{}
	}
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("the last steps:\n%s", strings.Join(w.history[max(0, len(w.history)-60):], "\n"))
		}
	})
	return w
}

func (w *walk) pick(from []string) string { return from[w.random.IntN(len(from))] }

func (w *walk) some(oneIn int) []string {
	return slices.DeleteFunc(slices.Clone(walkPurposes), func(string) bool { return w.random.IntN(oneIn) != 0 })
}

// pickKey is deterministic, as ranging over a map is not.
func pickKey[V any](w *walk, from map[string]V) (string, bool) {
	keys := slices.DeleteFunc(slices.Clone(walkFilters), func(filter string) bool {
		_, there := from[filter]
		return !there
	})
	if len(keys) == 0 {
		return "", false
	}
	return w.pick(keys), true
}

func (w *walk) note(words ...any) {
	w.history = append(w.history, strings.TrimSpace(fmt.Sprintln(words...)))
}

func (w *walk) send(command string) {
	w.note(command)
	w.device.Command(command)
}

func (t terms) String() string {
	return "{" + strings.Join(t.allow, ",") + "|" + strings.Join(t.prohibit, ",") + "}"
}

func (w *walk) step() {
	client := w.pick(walkClients)
	switch roll := w.random.IntN(100); {
	case roll < 40:
		w.publishOne()
	case roll < 62:
		w.changeConsent()
	case roll < 66:
		w.presubscribe(client)
	case roll < 98 && w.online[client] == nil:
		w.connect(client)
	case roll < 86:
		w.subscribe(client)
	case roll < 89:
		w.unsubscribe(client)
	case roll < 98:
		w.note(client, "disconnects")
		w.online[client].Disconnect()
		delete(w.online, client)
	default:
		w.restart(roll == 99)
	}
}

func (w *walk) publishOne() {
	w.published++
	msg := modelMessage{topic: w.pick(walkTopics), payload: fmt.Sprint(w.published)}
	p := mq.Packet{
		Topic: msg.topic, Payload: msg.payload, QoS: byte(1 + w.random.IntN(2)), Retain: w.random.IntN(4) == 0,
	}
	if w.random.IntN(6) == 0 {
		msg.narrowed = &terms{w.some(2), w.some(6)}
		p.Topic = "!AIP/" + p.Topic + msg.narrowed.String()
	}
	w.note("publish", p.Topic, p.Payload, "QoS", p.QoS, "retain", p.Retain)
	w.device.PublishPacket(p)
	w.model.publish(msg, p.Retain)
}

func (w *walk) changeConsent() {
	c, filter := w.model.consent, w.pick(walkFilters)
	switch roll := w.random.IntN(10); {
	case roll < 4:
		c.reservations[filter] = terms{w.some(2), w.some(8)}
		w.send("!RESERVE/" + filter + c.reservations[filter].String())
	case roll < 7:
		if filter, there := pickKey(w, c.reservations); there {
			delete(c.reservations, filter)
			w.send("!RESERVE/" + filter + "{}")
		}
	case roll < 8:
		purpose := w.pick(walkPurposes)
		c.withdrawals[filter] = slices.Concat(c.withdrawals[filter], []string{purpose})
		w.note("withdraw", filter, purpose)
		w.Withdraw(filter, purpose)
	default:
		if filter, there := pickKey(w, c.withdrawals); there {
			delete(c.withdrawals, filter)
			w.note("lift", filter)
			w.Lift(filter)
		}
	}
}

func (w *walk) presubscribe(client string) {
	key, purpose := [2]string{client, w.pick(walkFilters)}, w.pick(walkPurposes)
	if session := w.model.sessions[client]; session != nil {
		if filter, there := pickKey(w, session.subscriptions); there {
			key[1] = filter
		}
	}
	if w.model.presubs[key] != "" && w.random.IntN(2) == 0 {
		purpose = ""
	}
	w.model.presubs[key] = purpose
	w.send("!PBAC/PRESUB/" + client + "/" + key[1] + "{" + purpose + "}")
}

func (w *walk) connect(client string) {
	fresh := w.model.sessions[client] == nil || w.random.IntN(10) == 0
	w.note(client, "connects, afresh:", fresh)
	o := mq.Options{ID: client, Persistent: true, CleanStart: fresh}
	if !fresh && w.random.IntN(3) == 0 {
		o.Version = mq.V311
	}
	w.online[client] = w.join(o)
	equal(w.t, "Session Present", w.online[client].Connack.Present, !fresh)
	if fresh {
		w.model.sessions[client] = &modelSession{subscriptions: map[string]string{}}
	}
}

func (w *walk) subscribe(client string) {
	filter, purpose := w.pick(walkFilters), w.pick(append([]string{""}, walkPurposes...))
	text := filter
	if purpose != "" {
		text = "!AP/" + filter + "{" + purpose + "}"
	}
	w.note(client, "subscribes to", text)
	code := w.online[client].TrySubscribe(mq.Filter{Filter: text, QoS: byte(1 + w.random.IntN(2))})
	equal(w.t, "the subscription is granted", code < mq.Failure, w.model.subscribe(client, filter, purpose))
}

func (w *walk) unsubscribe(client string) {
	if filter, there := pickKey(w, w.model.sessions[client].subscriptions); there {
		w.note(client, "unsubscribes from", filter)
		w.online[client].Unsubscribe(filter)
		delete(w.model.sessions[client].subscriptions, filter)
	}
}

func (w *walk) restart(crash bool) {
	w.note("restart, by kill -9:", crash)
	for _, c := range w.online {
		// A marker is stored before it is acknowledged, and with it the acks that came
		// first. Without that a crash could repeat messages, as QoS 1 allows.
		c.ExpectNothing()
	}
	if crash {
		w.Crash()
	} else {
		for _, c := range w.online {
			c.Disconnect()
		}
		w.device.Disconnect()
		w.Restart()
	}
	clear(w.online)
	w.device = w.client()
}

// compare holds what each connected client has got to what the model owes it.
func (w *walk) compare() {
	for _, client := range walkClients {
		if w.online[client] == nil {
			continue
		}
		owed, optional := w.model.flush(client)
		var got []string
		for _, p := range w.online[client].Drain() {
			w.got[client][p.Topic]++
			if i := slices.Index(optional, p.Payload); i >= 0 {
				optional = slices.Delete(optional, i, i+1)
			} else {
				got = append(got, p.Payload)
			}
		}
		w.received += len(got)
		if !slices.Equal(sorted(got), sorted(owed)) {
			w.t.Errorf("%s got %v, and is owed %v; the model: %+v", client, got, owed, w.model.consent)
		}
	}
	if w.t.Failed() {
		w.t.FailNow()
	}
}

// compareLog holds the decision log to what the clients have got. No write was under way at a kill, so it has no more.
func (w *walk) compareLog() {
	for _, client := range walkClients {
		if logged := w.Deliveries(client, "m/#"); !maps.Equal(logged, w.got[client]) {
			w.t.Errorf("%s got %v, and the log counts %v", client, w.got[client], logged)
		}
	}
	equal(w.t, "the number of gaps", len(logRows(w.t, w.Server, "kind=gap")), 0)
}
