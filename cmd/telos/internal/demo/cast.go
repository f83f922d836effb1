package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// patience is how long any one step may take.
const patience = 30 * time.Second

var errNoAnswer = errors.New("the broker did not answer")

// car is a simulated vehicle. Its status topic stays unreserved.
type car struct {
	name, area string
	consent    string // its driver's terms for the location
	client     mqtt.Client
}

func (c *car) topic(leaf string) string { return "country1/" + c.area + "/" + c.name + "/" + leaf }

// newFleet begins with the car that the story follows.
func newFleet() []*car {
	return []*car{
		{name: "vehicle2342", area: "area3", consent: "{operational,marketing|marketing/individualized}"},
		{name: "vehicle1107", area: "area3", consent: "{operational,marketing,research}"},
		{name: "vehicle0815", area: "area1", consent: "{operational}"},
		{name: "vehicle4711", area: "area1", consent: "{operational,marketing/analytics}"},
		{name: "vehicle5150", area: "area2", consent: "{operational,research|marketing}"},
	}
}

// recipient subscribes to all that the fleet sends.
type recipient struct {
	name, role, purpose string
	// located gets, at each status of the first car, whether a location of that car came before it.
	located chan bool
}

func newRecipients() []*recipient {
	return []*recipient{
		{name: "billing", role: "billing", purpose: "operational/billing"},
		{name: "workshop", role: "operator", purpose: "operational/maintenance"},
		{name: "analytics", role: "marketing", purpose: "marketing/analytics"},
		{name: "offers", role: "marketing", purpose: "marketing/individualized"},
		{name: "university", role: "research", purpose: "research"},
		{name: "dispatch", role: "operator"},
	}
}

// join makes a principal with a password of its own, and connects as it.
func (s *story) join(ctx context.Context, name, role string) (mqtt.Client, error) {
	password := rand.Text()
	account := map[string]any{"password": password, "roles": []string{role}}
	if err := s.API.Do(ctx, restclient.Request{Method: http.MethodPut, Path: "/v1/principals/" + name, Body: account},
		nil); err != nil {
		return nil, err
	}
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker("tcp://" + s.MQTT).
		SetClientID(name).SetUsername(name).SetPassword(password).SetAutoReconnect(false))
	s.clients = append(s.clients, client)
	return client, await(ctx, client.Connect())
}

func (s *story) startCar(ctx context.Context, c *car) (err error) {
	c.client, err = s.join(ctx, c.name, "car")
	if err != nil {
		return err
	}
	for _, terms := range []string{"location/HASH" + c.consent,
		"battery{operational/maintenance,operational/routing,research}"} {
		if err := await(ctx, c.client.Publish("!RESERVE/"+c.topic(terms), 1, false, "")); err != nil {
			return err
		}
	}
	return nil
}

func (s *story) startRecipient(ctx context.Context, r *recipient) error {
	client, err := s.join(ctx, r.name, r.role)
	if err != nil {
		return err
	}
	filter, located := "country1/#", false
	if r.purpose != "" {
		filter = "!AP/country1/HASH{" + r.purpose + "}"
	}
	r.located = make(chan bool, 1)
	client.AddRoute("country1/#", func(_ mqtt.Client, m mqtt.Message) {
		switch strings.TrimPrefix(m.Topic(), s.fleet[0].topic("")) {
		case "location":
			located = true
		case "status":
			select {
			case r.located <- located:
			default: // nobody is asking any more
			}
			located = false
		}
	})
	return await(ctx, client.Subscribe(filter, 0, nil))
}

// drive has every car report once. A car that a visitor has shut out just stays silent.
func (s *story) drive() {
	s.round++
	for i, c := range s.fleet {
		angle := float64(s.round)/40 + float64(i)
		location := fmt.Sprintf(`{"lat":%.5f,"lon":%.5f}`, 52.52+0.03*math.Sin(angle), 13.405+0.05*math.Cos(angle))
		// Traffic swells and ebbs, except for the car that the story follows.
		if i == 0 || math.Sin(angle*float64(i+2)) > -0.5 {
			c.client.Publish(c.topic("location"), 0, false, location)
		}
		if (s.round+i)%4 == 0 {
			c.client.Publish(c.topic("battery"), 0, false, fmt.Sprint(100-(s.round/20+13*i)%80))
		}
	}
}

// driveFor keeps the cars going for a while, or until ctx ends.
func (s *story) driveFor(ctx context.Context, duration time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(200 * time.Millisecond):
			s.drive()
		}
	}
}

// mark sends a status, which reaches everyone behind all that the first car
// has sent so far, and returns who has had a location since the last mark.
func (s *story) mark(ctx context.Context) (map[string]bool, error) {
	first, located := s.fleet[0], map[string]bool{}
	first.client.Publish(first.topic("status"), 0, false, "driving")
	for _, r := range s.recipients {
		select {
		case located[r.name] = <-r.located:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(patience):
			return nil, fmt.Errorf("%s no longer hears from %s; was the policy changed during the story?",
				r.name, first.name)
		}
	}
	return located, nil
}

func await(ctx context.Context, token mqtt.Token) error {
	select {
	case <-token.Done():
		return token.Error()
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(patience):
		return errNoAnswer
	}
}
