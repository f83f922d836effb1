package purposeclient_test

import (
	"context"
	"fmt"
	"log"
	"net/url"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"

	purposeclient "github.com/telos-mqtt/telos/clients/go"
)

func Example() {
	ctx := context.Background()
	received := make(chan *paho.Publish, 1)
	client, err := purposeclient.Connect(ctx, purposeclient.Config{MQTT: autopaho.ClientConfig{
		ServerUrls: []*url.URL{{Scheme: "mqtt", Host: "localhost:1883"}},
		ClientConfig: paho.ClientConfig{OnPublishReceived: []func(paho.PublishReceived) (bool, error){
			func(p paho.PublishReceived) (bool, error) { received <- p.Packet; return true, nil },
		}},
	}})
	if err != nil {
		log.Fatal(err)
	}

	terms := purposeclient.Terms{Allow: []string{"marketing", "operational"}, Prohibit: []string{"marketing/analytics"}}
	if _, err := client.Reserve(ctx, "home/#", terms); err != nil {
		log.Fatal(err)
	}
	if err := client.Subscribe(ctx, paho.SubscribeOptions{Topic: "home/sensors/power/#"},
		"operational/billing"); err != nil {
		log.Fatal(err)
	}
	if err := client.Publish(ctx, &paho.Publish{Topic: "home/sensors/power/392/total",
		Payload: []byte("3142")}); err != nil {
		log.Fatal(err)
	}
	message := <-received
	fmt.Printf("%s for %s\n", message.Payload, purposeclient.Purpose(message))
	if err := client.Disconnect(ctx); err != nil {
		log.Fatal(err)
	}
}
