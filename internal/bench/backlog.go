package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// absence is the traffic that a persistent subscriber is away for.
type absence struct{ messages, payload int }

// absenceFigures are those of one run.
type absenceFigures struct {
	taken, read   float64 // messages a second
	start         float64 // seconds
	disk          float64 // bytes
	memory, after float64 // the most resident bytes while the backlog grew, and while it was read
}

// backlog fills a queue, kills the server, and has the subscriber come back for all of it.
func (b *bench) backlog(ctx context.Context) (string, error) {
	t := newTable(2, "Away for", "Stored", "Taken a second", "Peak MiB", "`broker.db`, MiB", "Start, s",
		"Read a second", "Peak MiB")
	for _, row := range []struct {
		absence
		label  string
		broker broker
	}{
		{absence{b.count(200_000), 2000}, "in the clear", b.telos()},
		{absence{b.count(200_000), 2000}, "encrypted", b.encrypting()},
		{absence{b.count(1_000_000), 2000}, "in the clear", b.telos()},
		{absence{b.count(1_000_000), 100}, "in the clear", b.telos()},
	} {
		runs := make([]absenceFigures, b.rounds)
		for i := range runs {
			err := row.broker.with(ctx, func(s *server) error { return row.run(ctx, s, &runs[i]) })
			if err != nil {
				return "", err
			}
		}
		of := func(figure func(absenceFigures) float64) float64 {
			var values []float64
			for _, f := range runs {
				values = append(values, figure(f))
			}
			return median(values)
		}
		t.row(whole(float64(row.messages))+" × "+whole(float64(row.payload))+" bytes", row.label,
			whole(of(func(f absenceFigures) float64 { return f.taken })),
			whole(of(func(f absenceFigures) float64 { return f.memory / (1 << 20) })),
			whole(of(func(f absenceFigures) float64 { return f.disk / (1 << 20) })),
			short(of(func(f absenceFigures) float64 { return f.start })),
			whole(of(func(f absenceFigures) float64 { return f.read })),
			whole(of(func(f absenceFigures) float64 { return f.after / (1 << 20) })))
	}
	return t.String(), nil
}

// encrypting is Telos with a storage key.
func (b *bench) encrypting() broker {
	telos := b.telos()
	telos.command = func(s *server) (*exec.Cmd, error) {
		key := filepath.Join(s.dir, "storage-key")
		if err := os.WriteFile(key, []byte(strings.Repeat("5a", 32)), 0o600); err != nil {
			return nil, err
		}
		return b.telos("--storage-key-file", key).command(s)
	}
	return telos
}

const absenceDevices = 10_000

func (a absence) run(ctx context.Context, s *server, f *absenceFigures) error {
	if err := s.reserve(ctx, sparse(absenceDevices)); err != nil {
		return err
	}
	filter := mq.Filter{Filter: "!AP/" + root + "/#{" + load.AllowedPurpose + "}", QoS: 1}
	err := s.visit("billing", func(c *mq.Conn) error {
		return exchange(c, mq.Packet{Type: mq.Subscribe, ID: 1, Filters: []mq.Filter{filter}})
	})
	if err != nil {
		return err
	}
	f.taken, f.memory, err = a.timed(s, "gateway", a.publish)
	if err != nil {
		return err
	}
	s.stop(syscall.SIGKILL)
	file, err := os.Stat(filepath.Join(s.dir, "data", "broker.db"))
	if err := errors.Join(err, s.start(ctx)); err != nil {
		return err
	}
	f.disk, f.start = float64(file.Size()), s.startup.Seconds()
	f.read, f.after, err = a.timed(s, "billing", a.receive)
	return err
}

// timed returns the messages a second that work has moved, and the most memory that the server had meanwhile.
func (a absence) timed(s *server, client string, work func(*mq.Conn) error) (rate, peak float64, err error) {
	began, done := time.Now(), make(chan error, 1)
	go func() { done <- s.visit(client, work) }()
	for err == nil {
		select {
		case err := <-done:
			return float64(a.messages) / time.Since(began).Seconds(), peak, err
		case <-time.After(50 * time.Millisecond):
			var now float64
			now, err = s.ownMemory()
			peak = max(peak, now)
		}
	}
	return 0, 0, err
}

// ownMemory is the server's resident memory without the pages of files, which the kernel can take back at any time.
func (s *server) ownMemory() (bytes float64, err error) {
	status := fmt.Sprintf("%d/status", s.cmd.Process.Pid)
	kib, err := strconv.ParseFloat(procField(status, `RssAnon:\s+(\d+)`), 64)
	return kib * 1024, err
}

// visit does work on a connection to a persistent session.
func (s *server) visit(client string, work func(*mq.Conn) error) error {
	o := mq.Options{ID: client, Persistent: true, Version: mq.V311}
	c, err := mq.Dial(s.mqtt, o)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := errors.Join(c.SendBytes(o.Encode()), exchange(c)); err != nil {
		return err
	}
	return work(c)
}

// exchange sends packets, and waits for one answer.
func exchange(c *mq.Conn, packets ...mq.Packet) error {
	err := c.Send(packets...)
	if err != nil {
		return err
	}
	answer, err := c.Receive()
	if err == nil && answer.Failed() {
		return fmt.Errorf("the broker answers %v", answer)
	}
	return err
}

func (a absence) publish(c *mq.Conn) error {
	const batch, inFlight = 50, 1000
	padding := strings.Repeat("x", a.payload-10)
	for sent, acked := 0, 0; acked < a.messages; acked++ {
		var packets []mq.Packet
		for more := sent-acked <= inFlight-batch; more && sent < a.messages && len(packets) < batch; sent++ {
			packets = append(packets, mq.Packet{
				Type: mq.Publish, QoS: 1, ID: uint16(sent%65535) + 1, Payload: fmt.Sprintf("%10d%s", sent, padding),
				Topic: strings.TrimSuffix(rawFilter(sent%absenceDevices), "#") + "trip",
			})
		}
		if err := exchange(c, packets...); err != nil {
			return err
		}
	}
	return nil
}

func (a absence) receive(c *mq.Conn) error {
	const batch = 50
	var acks []mq.Packet
	for want := range a.messages {
		p, err := c.Receive()
		if err != nil {
			return fmt.Errorf("after %d messages: %w", want, err)
		}
		if !strings.HasPrefix(p.Payload, fmt.Sprintf("%10d", want)) {
			return fmt.Errorf("message %d is %v", want, p)
		}
		acks = append(acks, mq.Packet{Type: mq.Puback, ID: p.ID})
		if len(acks) == batch {
			if err := c.Send(acks...); err != nil {
				return err
			}
			acks = acks[:0]
		}
	}
	return nil
}
