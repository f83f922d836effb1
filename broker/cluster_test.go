package broker_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// openDoor is a control plane that lets everyone in and changes nothing.
type openDoor struct{}

func (openDoor) Submit(context.Context, policies.Sender, policies.Change) (policies.Receipt, error) {
	return policies.Receipt{}, errors.New("no commands here")
}

func (openDoor) Authenticate(context.Context, policies.Credentials) (policies.Identity, error) {
	return policies.Identity{Local: true}, nil
}

func startNode(t *testing.T, nats *testenv.NATSServer, name string) *broker.Broker {
	t.Helper()
	b, err := broker.Open(t.Context(), broker.Config{
		DataDir: t.TempDir(), Control: openDoor{}, Listeners: []broker.Listener{{Address: "127.0.0.1:0"}},
		Logger: slog.New(slog.DiscardHandler),
		Cluster: &broker.Cluster{NATS: "nats://" + nats.Addr(), Node: name, Lease: func() time.Duration {
			return time.Hour
		}},
	}, policies.NewSnapshot(policies.Options{}))
	if err != nil {
		t.Fatal(err)
	}
	b.Start()
	t.Cleanup(func() {
		if err := b.Close(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return b
}

// The nodes share this process, so that the race detector sees all of them at work at once.
func TestClusterDoesEverythingAtOnce(t *testing.T) {
	nats := testenv.StartNATS(t)
	nodes := []*broker.Broker{startNode(t, nats, "a"), startNode(t, nats, "b"), startNode(t, nats, "c")}
	join := func(t *testing.T, round int, o mqtttest.Options) *mqtttest.Client {
		return mqtttest.Join(t, nodes[round%len(nodes)].Addrs()[0].String(), o)
	}
	scenarios := map[string]func(t *testing.T, round int, own string){
		"move": func(t *testing.T, round int, own string) {
			o := mqtttest.Options{ID: own, Persistent: true}
			c := join(t, round, o)
			if round == 0 {
				c.Subscribe(own, 2)
			} else {
				c.ExpectOnly(fmt.Sprint(round - 1))
			}
			c.Disconnect()
			join(t, round+2, mqtttest.Options{}).Publish(own, fmt.Sprint(round), 2)
		},
		"share": func(t *testing.T, round int, own string) {
			topic := fmt.Sprint(own, "/", round)
			away := join(t, round, mqtttest.Options{Persistent: true})
			away.Subscribe("$share/g/"+topic, 1)
			away.Disconnect()
			member, car := join(t, round+1, mqtttest.Options{}), join(t, round+2, mqtttest.Options{})
			member.Subscribe("$share/g/"+topic, 1)
			for range 4 {
				car.Publish(topic, "job", 1)
			}
			member.Expect("job", "job", "job", "job")
		},
		"erase": func(t *testing.T, round int, own string) {
			join(t, round, mqtttest.Options{}).Retain(own, "kept")
			if erased, err := nodes[(round+1)%len(nodes)].Erase(policies.Filter(own)); err != nil ||
				erased.Retained != 1 || erased.Unreached != nil {
				t.Errorf("erased %+v, %v", erased, err)
			}
			c := join(t, round+2, mqtttest.Options{ID: own})
			c.Subscribe(own, 1)
			c.ExpectNothing()
			if found, ok := nodes[round%len(nodes)].Client(own); !ok || !found.Connected {
				t.Errorf("another node describes the client as %+v", found)
			}
		},
	}
	var working sync.WaitGroup
	for name, play := range scenarios {
		for range 3 {
			own := mqtttest.Unique(name)
			working.Go(func() {
				t.Run(own, func(t *testing.T) {
					for round := range 12 {
						play(t, round, own)
					}
				})
			})
		}
	}
	working.Wait()
}
