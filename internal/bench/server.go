package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// server is a running broker with a folder and two loopback ports of its own.
type server struct {
	broker
	dir, mqtt string
	other     string // Telos's REST port, or NATS's own
	token     string

	cmd     *exec.Cmd
	exited  chan struct{}
	startup time.Duration // from exec to the first accepted CONNECT
}

// with runs do against a new server of b, and leaves nothing behind.
func (b broker) with(ctx context.Context, do func(*server) error) error {
	dir, err := os.MkdirTemp("", "telos-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	s := &server{broker: b, dir: dir, token: rand.Text() + rand.Text()}
	defer s.stop(syscall.SIGKILL)
	err = s.start(ctx)
	if err == nil {
		err = do(s)
	}
	if err != nil {
		output, _ := os.ReadFile(filepath.Join(dir, "log"))
		return fmt.Errorf("%s: %w\n%s", b.name, err, output[max(len(output)-2000, 0):])
	}
	return nil
}

func (s *server) choosePorts() error {
	for _, address := range []*string{&s.mqtt, &s.other} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		defer listener.Close()
		*address = listener.Addr().String()
	}
	return nil
}

func (s *server) start(ctx context.Context) error {
	if err := s.choosePorts(); err != nil {
		return err
	}
	cmd, err := s.command(s)
	if err != nil {
		return err
	}
	output, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer output.Close()
	cmd.Stdout, cmd.Stderr = output, output
	began, exited := time.Now(), make(chan struct{})
	if err := cmd.Start(); err != nil {
		return err
	}
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the log says more than the status
		close(exited)
	}()

	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for {
		client, err := load.Dial(ctx, s.target(), "probe")
		if err == nil {
			s.startup = time.Since(began)
			client.Close()
			return nil
		}
		select {
		case <-exited:
			return fmt.Errorf("it ended at once: %s", cmd.ProcessState)
		case <-ctx.Done():
			return fmt.Errorf("it let no client in: %w", err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (s *server) stop(signal syscall.Signal) {
	if s.cmd == nil {
		return
	}
	_ = s.cmd.Process.Signal(signal) // it may have ended already
	defer time.AfterFunc(time.Minute, func() { _ = s.cmd.Process.Kill() }).Stop()
	<-s.exited
}

func (s *server) target() load.Target {
	if s.secure != nil {
		return load.Target{Address: s.mqtt, TLS: s.secure.client}
	}
	return load.Target{Address: s.mqtt}
}

// processUse is what the kernel has counted for a process.
type processUse struct {
	cpu           time.Duration // user and system, of all threads
	resident      float64       // bytes
	endedChildren time.Duration // their CPU time
	parent        int
}

func (s *server) use() (processUse, error) { return readUse(s.cmd.Process.Pid) }

func readUse(pid int) (processUse, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return processUse{}, err
	}
	// proc(5) numbers the fields from 1; the second is the name, which may hold anything.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var values [6]int64
	for i, number := range []int{14, 15, 24, 16, 17, 4} { // utime, stime, rss, cutime, cstime, ppid
		if number-3 >= len(fields) {
			return processUse{}, fmt.Errorf("/proc/%d/stat is too short", pid)
		}
		values[i], err = strconv.ParseInt(fields[number-3], 10, 64)
		if err != nil {
			return processUse{}, err
		}
	}
	const tick = 10 * time.Millisecond // USER_HZ
	return processUse{
		cpu: time.Duration(values[0]+values[1]) * tick, resident: float64(values[2]) * float64(os.Getpagesize()),
		endedChildren: time.Duration(values[3]+values[4]) * tick, parent: int(values[5]),
	}, nil
}
