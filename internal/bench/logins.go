package main

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sync/errgroup"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// stormWidth is how many devices are logging in at any moment.
const stormWidth = 200

// logins kills a server that knows a fleet's passwords, starts it again, and has every device log in once.
func (b *bench) logins(ctx context.Context) (string, error) {
	t := newTable(1, "Passwords", "Devices", "Start, s", "All logins, s", "CPU µs each", "Slow hashes")
	fleet, few := b.count(50_000), b.count(200)
	for _, row := range []struct {
		label   string
		devices int
		enrol   func(context.Context, *server, int) (passwords []string, err error)
		off     bool
	}{
		{"Generated secrets", fleet, enrolGenerated, false},
		{"Chosen, imported with a light Argon2id", fleet, enrolImported, false},
		{"Chosen, set over REST", few, enrolChosen, false},
		{"Chosen, with `--login-key off`", few, enrolChosen, true},
	} {
		log.Printf("%s, %d devices", row.label, row.devices)
		err := b.telosWithLoginKey(row.off).with(ctx, func(s *server) error {
			passwords, err := row.enrol(ctx, s, row.devices)
			if err == nil {
				err = s.settle()
			}
			if err != nil {
				return err
			}
			figures, err := b.storms(ctx, s, passwords)
			t.row(append([]string{row.label, whole(float64(row.devices))}, figures...)...)
			return err
		})
		if err != nil {
			return "", err
		}
	}
	return t.String(), nil
}

// telosWithLoginKey keeps the key in the server's own folder, and lets in the anonymous probe that times a start.
func (b *bench) telosWithLoginKey(off bool) broker {
	telos := b.telos()
	telos.command = func(s *server) (*exec.Cmd, error) {
		key := filepath.Join(s.dir, "login-key")
		if off {
			key = "off"
		}
		return b.telos("--allow-anonymous", "--login-key", key).command(s)
	}
	return telos
}

// storms returns the medians over the rounds.
func (b *bench) storms(ctx context.Context, s *server, passwords []string) (figures []string, err error) {
	var starts, lengths, cpus, slows []float64
	for range b.rounds {
		s.stop(syscall.SIGKILL)
		if err := s.start(ctx); err != nil {
			return nil, err
		}
		elapsed, cpu, err1 := s.cpuOf(func() error { return s.logInAll(ctx, passwords) })
		slow, err2 := s.slowLogins(ctx)
		if err := errors.Join(err1, err2); err != nil {
			return nil, err
		}
		if s.logIn(ctx, 0, "not the password") == nil {
			return nil, errors.New("a wrong password was let in")
		}
		starts, lengths = append(starts, s.startup.Seconds()), append(lengths, elapsed.Seconds())
		cpus, slows = append(cpus, 1e6*cpu.Seconds()/float64(len(passwords))), append(slows, slow)
	}
	return []string{short(median(starts)), short(median(lengths)), whole(median(cpus)), whole(median(slows))}, nil
}

func loginName(device int) string { return "device" + strconv.Itoa(device) }

func chosenPassword(device int) string { return "correct horse " + strconv.Itoa(device) }

func (s *server) logIn(ctx context.Context, device int, password string) error {
	target := s.target()
	target.Username, target.Password = loginName(device), password
	client, err := load.Dial(ctx, target, target.Username)
	if err == nil {
		client.Close()
	}
	return err
}

func (s *server) logInAll(ctx context.Context, passwords []string) error {
	storm, ctx := errgroup.WithContext(ctx)
	storm.SetLimit(stormWidth)
	for device, password := range passwords {
		storm.Go(func() error { return s.logIn(ctx, device, password) })
	}
	return storm.Wait()
}

func (s *server) slowLogins(ctx context.Context) (float64, error) {
	response, err := s.api().Open(ctx, restclient.Request{Path: "/metrics"})
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	match := regexp.MustCompile(`\ntelos_slow_logins_total (\S+)`).FindSubmatch(text)
	if match == nil {
		return 0, errors.Join(errors.New("the metrics do not count slow logins"), err)
	}
	return strconv.ParseFloat(string(match[1]), 64)
}

func enrolGenerated(ctx context.Context, s *server, devices int) (passwords []string, err error) {
	names := make([]string, devices)
	for device := range names {
		names[device] = loginName(device)
	}
	var result restapi.Result
	err = s.api().Do(ctx, restclient.Request{Method: http.MethodPost, Path: "/v1/principals/generate", Body: names},
		&result)
	for _, made := range result.Secrets {
		passwords = append(passwords, made.Secret)
	}
	return passwords, err
}

// enrolImported gives each device an Argon2id hash of the least cost, and logs it in once. Real ones would take over
// half an hour to make. The storm is the same for both, as long as it computes none of them.
func enrolImported(ctx context.Context, s *server, devices int) (passwords []string, err error) {
	var file strings.Builder
	encode := base64.RawStdEncoding.EncodeToString
	for device := range devices {
		password, salt := chosenPassword(device), []byte("salt of "+loginName(device))
		sum := argon2.IDKey([]byte(password), salt, 1, 8, 1, 32)
		fmt.Fprintf(&file, "%s:$argon2id$v=19$m=8,t=1,p=1$%s$%s\n", loginName(device), encode(salt), encode(sum))
		passwords = append(passwords, password)
	}
	err = s.api().Do(ctx, restclient.Request{
		Method: http.MethodPost, Path: "/v1/principals/import", Body: strings.NewReader(file.String()),
	}, nil)
	if err != nil {
		return nil, err
	}
	return passwords, s.logInAll(ctx, passwords)
}

func enrolChosen(ctx context.Context, s *server, devices int) (passwords []string, err error) {
	for device := 0; device < devices && err == nil; device++ {
		passwords = append(passwords, chosenPassword(device))
		err = s.api().Do(ctx, restclient.Request{
			Method: http.MethodPut, Path: "/v1/principals/" + loginName(device),
			Body: map[string]string{"password": passwords[device]},
		}, nil)
	}
	return passwords, err
}
