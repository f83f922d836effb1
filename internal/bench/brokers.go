package main

import (
	"crypto/tls"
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

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// broker is a program that can be measured.
type broker struct {
	name    string
	isTelos bool
	// command writes any configuration into the server's folder.
	command   func(*server) (*exec.Cmd, error)
	noSharing bool      // it has no shared subscriptions
	secure    *security // nil for plain TCP
}

// security is a server's certificate, and what a client needs to trust it.
type security struct {
	harness.Certificate
	client *tls.Config
}

// telos has its defaults but for flags, whatever the environment says.
func (b *bench) telos(flags ...string) broker { return b.telosAt(b.binary, flags...) }

func (b *bench) telosAt(binary string, flags ...string) broker {
	return broker{name: "Telos", isTelos: true, command: func(s *server) (*exec.Cmd, error) {
		args := []string{"serve", "--data", filepath.Join(s.dir, "data"), "--http", s.other}
		if s.secure == nil {
			args = append(args, "--mqtt", s.mqtt)
		} else {
			args = append(args, "--mqtt", "", "--mqtts", s.mqtt, "--https=false",
				"--tls-cert", s.secure.File, "--tls-key", s.secure.KeyFile)
		}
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
	args := []string{mochiCommand, s.mqtt}
	if s.secure != nil {
		args = append(args, s.secure.File, s.secure.KeyFile)
	}
	return exec.Command(self, args...), err
}}

// serveMochi serves TLS if it is given the files of a certificate and its key.
func serveMochi(address string, files ...string) error {
	listener := listeners.Config{ID: "tcp", Address: address}
	if len(files) == 2 {
		pair, err := tls.LoadX509KeyPair(files[0], files[1])
		if err != nil {
			return err
		}
		listener.TLSConfig = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	server := mochi.New(&mochi.Options{Logger: slog.New(slog.DiscardHandler)})
	err := errors.Join(
		server.AddHook(new(auth.AllowHook), nil),
		server.AddListener(listeners.NewTCP(listener)),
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
	var secure string
	if s.secure != nil {
		// Started by root, it would become a user who cannot read the key.
		secure = fmt.Sprintf("certfile %s\nkeyfile %s\nuser root", s.secure.File, s.secure.KeyFile)
	}
	return configured(program, s.dir, fmt.Sprintf(`listener %s %s
%s
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
max_inflight_messages 0
log_type error
`, port, host, secure))
}}

var nats = broker{name: "NATS", noSharing: true, command: func(s *server) (*exec.Cmd, error) {
	program, err := testenv.Install("nats-server", testenv.NATS)
	if err != nil {
		return nil, err
	}
	var secure string
	if s.secure != nil {
		secure = fmt.Sprintf(", tls { cert_file: %q, key_file: %q, timeout: 20 }", s.secure.File, s.secure.KeyFile)
	}
	return configured(program, s.dir, fmt.Sprintf(`server_name: bench
listen: %q
jetstream { store_dir: %q }
mqtt { listen: %q%s }
`, s.other, s.dir, s.mqtt, secure))
}}

var peerBrokers = []broker{stockMochi, mosquitto, nats}

func configured(program, dir, config string) (*exec.Cmd, error) {
	path := filepath.Join(dir, "broker.conf")
	return exec.Command(program, "-c", path), os.WriteFile(path, []byte(config), 0o600)
}
