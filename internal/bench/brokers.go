package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	mochi "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/hooks/auth"
	"github.com/mochi-mqtt/server/v2/listeners"

	"github.com/telos-mqtt/telos/internal/testenv"
)

// broker is a program that can be measured.
type broker struct {
	name    string
	isTelos bool
	// command writes any configuration into the server's folder.
	command func(*server) (*exec.Cmd, error)
}

// telos has its defaults but for flags, whatever the environment says.
func (b *bench) telos(flags ...string) broker { return b.telosAt(b.binary, flags...) }

func (b *bench) telosAt(binary string, flags ...string) broker {
	return broker{"Telos", true, func(s *server) (*exec.Cmd, error) {
		args := []string{"serve", "--data", filepath.Join(s.dir, "data"), "--mqtt", s.mqtt, "--http", s.other}
		if b.profile != "" {
			args = append(args, "--cpu-profile", s.profilePath())
		}
		cmd := exec.Command(binary, append(args, flags...)...)
		for _, variable := range os.Environ() {
			if !strings.HasPrefix(variable, "TELOS_") {
				cmd.Env = append(cmd.Env, variable)
			}
		}
		cmd.Env = append(cmd.Env, "TELOS_ADMIN_TOKEN="+s.token)
		return cmd, nil
	}}
}

// mochiCommand is the argument that makes this program a stock mochi broker.
const mochiCommand = "serve-mochi"

var stockMochi = broker{name: "stock mochi", command: func(s *server) (*exec.Cmd, error) {
	self, err := os.Executable()
	return exec.Command(self, mochiCommand, s.mqtt), err
}}

func serveMochi(address string) error {
	server := mochi.New(&mochi.Options{Logger: slog.New(slog.DiscardHandler)})
	err := errors.Join(
		server.AddHook(new(auth.AllowHook), nil),
		server.AddListener(listeners.NewTCP(listeners.Config{ID: "tcp", Address: address})),
		server.Serve(),
	)
	if err != nil {
		return err
	}
	select {}
}

func mosquittoProgram() (string, error) {
	for _, name := range []string{"mosquitto", "/usr/sbin/mosquitto"} {
		if program, err := exec.LookPath(name); err == nil {
			return program, nil
		}
	}
	return "", errors.New("install the package mosquitto")
}

var mosquitto = broker{name: "Mosquitto", command: func(s *server) (*exec.Cmd, error) {
	program, err := mosquittoProgram()
	if err != nil {
		return nil, err
	}
	host, port, _ := strings.Cut(s.mqtt, ":")
	return configured(program, s.dir, fmt.Sprintf(`listener %s %s
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
max_inflight_messages 0
log_type error
`, port, host))
}}

var nats = broker{name: "NATS", command: func(s *server) (*exec.Cmd, error) {
	program, err := testenv.Install("nats-server", testenv.NATS)
	if err != nil {
		return nil, err
	}
	return configured(program, s.dir, fmt.Sprintf(`server_name: bench
listen: %q
jetstream { store_dir: %q }
mqtt { listen: %q }
`, s.other, s.dir, s.mqtt))
}}

var peerBrokers = []broker{stockMochi, mosquitto, nats}

func configured(program, dir, config string) (*exec.Cmd, error) {
	path := filepath.Join(dir, "broker.conf")
	return exec.Command(program, "-c", path), os.WriteFile(path, []byte(config), 0o600)
}
