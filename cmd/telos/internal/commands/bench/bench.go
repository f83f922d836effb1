package bench

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/pemfile"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// options are the flags of "telos bench".
type options struct {
	load.Config
	reservations int
	caFile       string
	json         bool

	devices, rate int
	server        remote.Options
}

// NewBenchCommand returns "telos bench".
func NewBenchCommand() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "bench [HOST:PORT | mqtt://HOST | mqtts://HOST]",
		Short: "Measure any MQTT broker's throughput and latency, and check every message",
		Long: `Put a load on an MQTT 3.1.1 broker, by default the one at 127.0.0.1:1883.

Clients form groups. Every subscriber must receive every message from the
publishers of its group. Each publisher keeps --window messages in flight, and
sends the next when one has been acknowledged and has reached all subscribers.
The load therefore runs as fast as the broker can, and slows its other clients.

With --purposes, which needs Telos, it reserves topics of its own under a random
name below --prefix, and removes the reservations again, also when interrupted.
They stay in the broker's change log.

With --devices the load is a fleet instead: each device has its own topic, one
gateway connection publishes for all at QoS 0, and one service reads everything.
With --purposes it imports a reservation for each device that lacks one, through
the REST API, and afterwards counts the deliveries in the decision log. These
reservations stay, under PREFIX/fleet, so use a server that is meant for trials.

The exit status is 3 if a message was lost, duplicated, out of order, wrongly
delivered, unacknowledged or unrecorded. The password is read from
TELOS_BENCH_PASSWORD.`,
		Example: `  telos bench
  telos bench --qos 1 --purposes --reservations 10000
  telos bench --groups 1 --publishers 5 --subscribers 50 127.0.0.1:1884
  telos bench --window 1 --json
  telos bench --devices 300000 --rate 40000 --purposes --duration 1m`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.complete(cmd, append(args, "127.0.0.1")[0]); err != nil {
				return err
			}
			if cmd.Flags().Changed("devices") {
				return o.runFleet(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
			}
			return o.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&o.Groups, "groups", 125, "independent groups of clients")
	flags.IntVar(&o.Publishers, "publishers", 1, "publishers in each group")
	flags.IntVar(&o.Subscribers, "subscribers", 1, "subscribers in each group")
	flags.IntVar(&o.Topics, "topics", 1, "topics that each publisher cycles through")
	flags.Uint8Var(&o.QoS, "qos", 0, "QoS of messages and subscriptions")
	flags.IntVar(&o.Payload, "payload", 100, "bytes in a message")
	flags.IntVar(&o.Window, "window", 16, "messages in flight for each publisher")
	flags.BoolVar(&o.Persistent, "persistent", false,
		"give subscribers persistent sessions, and remove them afterwards")
	flags.DurationVar(&o.Duration, "duration", 10*time.Second, "how long to measure")
	flags.DurationVar(&o.Warmup, "warmup", time.Second, "how long to run before measuring")
	flags.StringVar(&o.Prefix, "prefix", "telos-bench", "topic that the load stays below")
	flags.BoolVar(&o.Purposes, "purposes", false, "reserve the topics and bind every subscriber to a purpose")
	flags.IntVar(&o.reservations, "reservations", 0,
		"with --purposes, reservations to make (default one for each group)")
	flags.IntVar(&o.Prohibited, "prohibited", 0, "with --purposes, further subscribers who must get nothing (default "+
		"5, or one for each group if fewer)")
	flags.StringVar(&o.Username, "username", "", "MQTT username")
	flags.StringVar(&o.caFile, "ca", "", "for mqtts://, a PEM file of the authorities to trust instead of the system's")
	flags.BoolVar(&o.json, "json", false, "print the result as JSON")
	flags.IntVar(&o.devices, "devices", 0, "run a fleet of this many devices instead of groups")
	flags.IntVar(&o.rate, "rate", 0, "with --devices, messages a second (default all that the broker takes)")
	o.server.AddFlags(flags)
	return cmd
}

// complete fills in what follows from the flags, and checks them before anything is sent.
func (o *options) complete(cmd *cobra.Command, broker string) (err error) {
	o.Address, o.TLS, err = brokerAddress(broker, o.caFile)
	if err != nil {
		return err
	}
	o.Password = os.Getenv("TELOS_BENCH_PASSWORD")
	given := cmd.Flags().Changed
	if err := refuseIgnoredFlags(cmd); err != nil || given("devices") {
		return err
	}
	if !o.Purposes && (given("reservations") || given("prohibited")) {
		return errors.New("--reservations and --prohibited need --purposes")
	}
	if o.Purposes && !given("prohibited") {
		o.Prohibited = min(5, o.Groups)
	}
	if err := o.Check(); err != nil {
		return err
	}
	if o.Purposes && !given("reservations") {
		o.reservations = o.Groups
	}
	if o.Purposes && (o.reservations < o.Groups || o.reservations > load.MaxReservations) {
		return fmt.Errorf("--reservations is %d; it must be from %d (one for each group) to %d", o.reservations,
			o.Groups, load.MaxReservations)
	}
	// A random level keeps the load away from the topics and reservations that others use.
	o.Prefix = strings.TrimSuffix(o.Prefix, "/") + "/" + strings.ToLower(rand.Text()[:8])
	return nil
}

func brokerAddress(broker, caFile string) (string, *tls.Config, error) {
	scheme, address, found := strings.Cut(strings.TrimSuffix(broker, "/"), "://")
	if !found {
		scheme, address = "mqtt", scheme
	}
	port, known := map[string]string{"mqtt": "1883", "tcp": "1883", "mqtts": "8883"}[strings.ToLower(scheme)]
	if !known || address == "" || strings.ContainsAny(address, "/@") {
		return "", nil, errors.New("name the broker as HOST:PORT, mqtt://HOST[:PORT] or mqtts://HOST[:PORT], with no " +
			"user or path")
	}
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
		address = net.JoinHostPort(host, port)
	}
	if !strings.EqualFold(scheme, "mqtts") {
		if caFile != "" {
			return "", nil, errors.New("--ca needs an mqtts:// address")
		}
		return address, nil, nil
	}
	config := &tls.Config{ServerName: host}
	if caFile != "" {
		config.RootCAs, err = pemfile.ReadAuthorities(caFile)
		if err != nil {
			return "", nil, fmt.Errorf("--ca: %w", err)
		}
	}
	return address, config, nil
}

func (o *options) run(ctx context.Context, stdout, stderr io.Writer) (err error) {
	status := newStatusLine(stderr)
	defer status.clear()
	if o.Purposes {
		status.say("Reserving %s to %s for %s; they are removed at the end.", o.Filter(0),
			o.Filter(o.reservations-1), load.Terms)
		release, failure := load.Reserve(ctx, o.Config, o.reservations, func(done int) {
			status.show("reserved %d of %d", done, o.reservations)
		})
		defer func() {
			status.show("removing the reservations")
			if failure := release(); failure != nil {
				err = errors.Join(err, failure)
				return
			}
			status.say("No reservation is left under %s/.", o.Prefix)
		}()
		if failure != nil {
			return failure
		}
	}
	status.say("%s: %d groups of %d publishing to %d, QoS %d, %d bytes, %d in flight, under %s/",
		o.Address, o.Groups, o.Publishers, o.Subscribers, o.QoS, o.Payload, o.Window, o.Prefix)
	o.Progress = o.progress(status)
	result, err := load.Run(ctx, o.Config)
	if err != nil {
		return err
	}
	status.clear()
	err = o.report(stdout, result, figuresOf(result), map[string]any{
		"broker": o.Address, "groups": o.Groups, "publishers": o.Publishers, "subscribers": o.Subscribers,
		"topics": o.Topics, "qos": o.QoS, "payload": o.Payload, "window": o.Window, "persistent": o.Persistent,
		"purposes": o.Purposes, "reservations": o.reservations, "prohibited": o.Prohibited,
	})
	if err != nil {
		return err
	}
	if result.Faults() > 0 {
		return faultError(result.Faults())
	}
	return nil
}

func (o *options) progress(status *statusLine) func(load.Progress) {
	return func(p load.Progress) {
		phase, length := "warming up", o.Warmup
		if p.Measuring {
			phase, length = "measuring", o.Duration
		}
		rate := float64(p.Deliveries) / p.Elapsed.Seconds()
		status.show("%s, %.0f s of %s: %.0f deliveries a second", phase, p.Elapsed.Seconds(), length, rate)
	}
}

// faultError is the error of a run in which count messages went wrong.
func faultError(count uint64) error {
	return exit.Errorf(exit.BenchFaults, "%d messages did not go as they should have", count)
}
