package demo

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

// Config says where and how to play. The server must be new, with the starter policy.
type Config struct {
	API  *restclient.Client
	MQTT string
	Out  io.Writer
	Pace time.Duration // between two scenes
	// Told is called after the last scene. If it returns true the cars drive on until the context ends.
	Told func() bool
}

type story struct {
	Config
	fleet      []*car
	recipients []*recipient
	clients    []mqtt.Client
	round      int
}

// Play tells the story. What it says arrived is what its clients received.
func Play(ctx context.Context, config Config) error {
	s := &story{Config: config, fleet: newFleet(), recipients: newRecipients()}
	defer func() {
		for _, client := range s.clients {
			client.Disconnect(100)
		}
	}()
	if err := s.reserve(ctx); err != nil {
		return err
	}
	for _, scene := range []func(context.Context) error{s.subscribe, s.presubscribe, s.withdraw} {
		if err := scene(ctx); err != nil {
			return err
		}
		if err := s.showDeliveries(ctx); err != nil {
			return err
		}
		s.driveFor(ctx, s.Pace)
	}
	if ctx.Err() == nil && s.Told() {
		s.driveFor(ctx, math.MaxInt64)
	}
	return ctx.Err()
}

func (s *story) say(format string, args ...any) { fmt.Fprintf(s.Out, "\n"+format+"\n", args...) }

func (s *story) reserve(ctx context.Context) error {
	first := s.fleet[0]
	s.say("1. %d cars log in, and each reserves its topics for what its driver agreed to.\n"+
		"   The driver of %s accepts marketing, but not offers aimed at them:\n\n   PUBLISH !RESERVE/%s",
		len(s.fleet), first.name, first.topic("location/HASH"+first.consent))
	for _, c := range s.fleet {
		if err := s.startCar(ctx, c); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return nil
}

func (s *story) subscribe(ctx context.Context) error {
	s.say("2. %d services subscribe to the whole fleet. All but dispatch say what for:\n\n   SUBSCRIBE "+
		"!AP/country1/HASH{%s}",
		len(s.recipients), s.recipients[0].purpose)
	for _, r := range s.recipients {
		if err := s.startRecipient(ctx, r); err != nil {
			return fmt.Errorf("%s: %w", r.name, err)
		}
	}
	return nil
}

func (s *story) presubscribe(ctx context.Context) error {
	r := s.recipients[len(s.recipients)-1]
	r.purpose = "operational/routing"
	s.say("3. Nobody can change the old %s program, so the operator gives it a purpose:\n\n   telos presubscribe "+
		"%[1]s 'country1/#' %s", r.name, r.purpose)
	body := map[string]string{"client": r.name, "filter": "country1/#", "purpose": r.purpose}
	return s.API.Do(ctx, restclient.Request{Method: http.MethodPut, Path: "/v1/presubscriptions", Body: body}, nil)
}

func (s *story) withdraw(ctx context.Context) error {
	filter := s.fleet[0].topic("location/#")
	s.say("4. The driver withdraws consent to marketing. It holds from the next message on:\n\n   telos withdraw "+
		"'%s' marketing", filter)
	body := map[string]any{"filter": filter, "purposes": []string{"marketing"}}
	return s.API.Do(ctx, restclient.Request{Method: http.MethodPost, Path: "/v1/withdrawals", Body: body}, nil)
}

// showDeliveries sends one location, and prints who got it beside the server's reason.
func (s *story) showDeliveries(ctx context.Context) error {
	if _, err := s.mark(ctx); err != nil {
		return err
	}
	s.drive()
	located, err := s.mark(ctx)
	if err != nil {
		return err
	}
	rows := [][]string{{"   SERVICE", "PURPOSE", "NEXT LOCATION", "REASON"}}
	for _, r := range s.recipients {
		var verdict policies.Verdict
		question := map[string]string{"topic": s.fleet[0].topic("location"), "purpose": r.purpose}
		if err := s.API.Do(ctx, restclient.Request{Method: http.MethodPost, Path: "/v1/explain", Body: question},
			&verdict); err != nil {
			return err
		}
		outcome := "withheld"
		if located[r.name] {
			outcome = "received"
		}
		rows = append(rows, []string{"   " + r.name, r.purpose, outcome, string(verdict.Reason)})
	}
	fmt.Fprintln(s.Out)
	return output.Table(s.Out, rows)
}

// Invitation is printed when the story is over. It takes the server's addresses and its data folder.
const Invitation = `
The cars drive on until Ctrl-C. Watch them in the console:

%s
Or ask in another terminal:

  export TELOS_DATA='%s'
  telos clients
  telos explain country1/area3/vehicle2342/location marketing/analytics
  telos withdraw --lift 'country1/area3/vehicle2342/location/#' --dry-run
`
