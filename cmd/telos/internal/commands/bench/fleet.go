package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// The flags that belong to one of the two loads alone.
var (
	groupFlags = strings.Fields("groups publishers subscribers topics qos window persistent reservations prohibited")
	fleetFlags = strings.Fields("rate server token ca-file data")
)

// refuseIgnoredFlags refuses a flag that the chosen load would ignore.
func refuseIgnoredFlags(cmd *cobra.Command) error {
	foreign, why := fleetFlags, "needs --devices"
	if cmd.Flags().Changed("devices") {
		foreign, why = groupFlags, "does not go with --devices"
	}
	for _, name := range foreign {
		if cmd.Flags().Changed(name) {
			return fmt.Errorf("--%s %s", name, why)
		}
	}
	return nil
}

func (o *options) runFleet(ctx context.Context, stdout, stderr io.Writer) error {
	status := newStatusLine(stderr)
	defer status.clear()
	// The name is always the same, so that a later run finds the reservations.
	fleet := load.Fleet{
		Target: o.Target, Prefix: strings.TrimSuffix(o.Prefix, "/") + "/fleet", Devices: o.devices, Rate: o.rate,
		Payload: o.Payload, Purposes: o.Purposes, Warmup: o.Warmup, Duration: o.Duration, Progress: o.progress(status),
	}
	if err := fleet.Check(); err != nil {
		return err
	}
	result, log, err := o.driveFleet(ctx, fleet, status)
	if err != nil {
		return err
	}
	status.clear()
	figures := append([]figure{{"taken_per_second", "Taken a second", uint64(math.Round(result.TakenRate()))}},
		figuresOf(result.Result)...)
	faults := result.Faults()
	if log != nil {
		faults += log.Unrecorded(result.Received)
		figures = append(figures, logFigures(log, result.Received)...)
	}
	err = o.report(stdout, result.Result, figures, map[string]any{
		"broker": o.Address, "devices": o.devices, "rate": o.rate, "payload": o.Payload, "purposes": o.Purposes,
	})
	switch {
	case log == nil && o.Purposes:
		status.say("The server's decision log is off, so nothing was recorded.")
	case log != nil && log.Truncated:
		status.say("The server counted only a part of its log, so more may be recorded, or unrecorded, than is shown.")
	}
	if err == nil && faults > 0 {
		return faultError(faults)
	}
	return err
}

func (o *options) driveFleet(
	ctx context.Context, fleet load.Fleet, status *statusLine,
) (load.FleetResult, *load.LogResult, error) {
	announce := func() {
		status.say("%s: %d devices through one gateway to one service, %d bytes, under %s/",
			o.Address, fleet.Devices, fleet.Payload, fleet.Prefix)
	}
	if !o.Purposes {
		if o.server != (remote.Options{}) {
			return load.FleetResult{}, nil, errors.New("--server, --token, --ca-file and --data need --purposes")
		}
		announce()
		result, err := load.RunFleet(ctx, fleet)
		return result, nil, err
	}
	client, err := o.server.Connect()
	if err != nil {
		return load.FleetResult{}, nil, err
	}
	api := load.API{Client: client}
	imported, err := fleet.Reserve(ctx, api, func(done int) { status.show("reserved %d of %d", done, fleet.Devices) })
	if imported > 0 {
		status.say("Imported %d reservations under %s/. They stay, and later runs use them.", imported, fleet.Prefix)
	}
	if err != nil {
		return load.FleetResult{}, nil, err
	}
	announce()
	return load.RunLogged(ctx, fleet, api)
}

func logFigures(log *load.LogResult, received uint64) []figure {
	return []figure{
		{"recorded", "Recorded", log.Recorded},
		{"unrecorded", "Unrecorded", log.Unrecorded(received)},
		{"count_truncated", "Count truncated", log.Truncated},
		{"backlog", "Log's backlog", log.Backlog},
		{"peak_backlog_bytes", "Peak backlog, bytes", uint64(log.PeakBacklog)},
		{"catch_up_ms", "Caught up in, ms", log.CatchUp.Milliseconds()},
	}
}
