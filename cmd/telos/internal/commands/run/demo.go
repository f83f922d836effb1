package run

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/cmd/telos/internal/demo"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/cmd/telos/internal/server"
)

type demoOptions struct {
	version    string
	mqtt, http string
	pace       time.Duration
	once       bool
}

// NewDemoCommand returns "telos demo".
func NewDemoCommand(version string) *cobra.Command {
	o := demoOptions{version: version}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch a car-sharing fleet, its recipients and a withdrawal, on throwaway data",
		Long: `Start a server on throwaway data, and tell a story on it with real MQTT clients: cars reserve
their topics, services subscribe for different purposes, and a driver withdraws consent.
The cars then drive on, so that the console has something to show, until Ctrl-C.

It reads no config file, touches no data of yours, and removes its own when it ends.`,
		Example: `  telos demo
  telos demo --pace 0 --once   # only the story, at once`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// A closed terminal or pipe must not leave the data behind either.
			ctx, end := context.WithCancel(cmd.Context())
			defer end()
			if !signal.Ignored(syscall.SIGHUP) { // nohup asks to outlive the terminal
				var stop func()
				ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
				defer stop()
			}
			surviveBrokenPipes()
			cmd.SetOut(watchedWriter{cmd.OutOrStdout(), end})
			dir, err := os.MkdirTemp("", "telos-demo-")
			if err != nil {
				return err
			}
			return errors.Join(o.run(ctx, cmd, dir), os.RemoveAll(dir))
		},
	}
	cmd.Flags().StringVar(&o.mqtt, "mqtt", "", "`address` for MQTT (default: as for serve, or a free port if "+
		"that is taken)")
	cmd.Flags().StringVar(&o.http, "http", "", "`address` for the console and the API (default: as for serve, or a "+
		"free port if that is taken)")
	cmd.Flags().DurationVar(&o.pace, "pace", 5*time.Second, "time between two scenes")
	cmd.Flags().BoolVar(&o.once, "once", false, "exit when the story is told")
	return cmd
}

func (o demoOptions) run(ctx context.Context, cmd *cobra.Command, dir string) (err error) {
	options := server.NewOptions(pflag.NewFlagSet("demo", pflag.ContinueOnError))
	options.DataDir, options.MQTT, options.HTTP = dir, demoAddress(o.mqtt, options.MQTT), demoAddress(o.http,
		options.HTTP)
	options.LoginKey = server.NoLoginKey // the demo leaves nothing behind
	// Visitors may join in without a password, unless the broker is open to other machines.
	address, err := net.ResolveTCPAddr("tcp", options.MQTT)
	options.AllowAnonymous = err == nil && address.IP.IsLoopback()
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelError}))
	running, err := server.Start(ctx, options, o.version, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Close()) }()
	at, token, out := running.Addresses, running.Plane.AdminToken(), cmd.OutOrStdout()
	api, err := remote.Options{DataDir: dir, Server: at.HTTP, Token: token}.Connect()
	if err != nil {
		return err
	}
	where := fmt.Sprintf("  Console  %s\n  Token    %s\n  MQTT     %s\n", at.HTTP, token, at.MQTT)
	fmt.Fprintf(out, "Telos is running on throwaway data.\n\n%s", where)
	err = demo.Play(ctx, demo.Config{API: api, MQTT: at.MQTT, Out: out, Pace: o.pace, Told: func() bool {
		if !o.once {
			fmt.Fprintf(out, demo.Invitation, where, dir)
		}
		return !o.once
	}})
	if ctx.Err() != nil {
		return nil // an interrupt is how the demo ends
	}
	return err
}

// demoAddress returns the address given, else the usual one, else a free port.
func demoAddress(given, usual string) string {
	if given != "" {
		return given
	}
	if listener, err := net.Listen("tcp", usual); err == nil && listener.Close() == nil {
		return usual
	}
	return "127.0.0.1:0"
}
