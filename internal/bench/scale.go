package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// crowd is many connections to one server.
type crowd struct {
	server  *server
	clients []*load.Client
}

// gather connects n clients. The crowd must be closed even if that fails.
func gather(ctx context.Context, s *server, n int) (crowd, error) {
	c := crowd{s, make([]*load.Client, n)}
	return c, c.each(16, func(i int) (err error) {
		c.clients[i], err = load.Dial(ctx, s.target(), "crowd"+strconv.Itoa(i))
		return err
	})
}

func (c crowd) each(atOnce int, do func(i int) error) error {
	workers, ctx := errgroup.WithContext(context.Background())
	workers.SetLimit(atOnce)
	for i := 0; i < len(c.clients) && ctx.Err() == nil; i++ {
		workers.Go(func() error { return do(i) })
	}
	return workers.Wait()
}

// subscribe has each client subscribe to so many different devices, out of
// those numbered from first up to but not including end.
func (c crowd) subscribe(each, first, end int) error {
	return c.each(250, func(i int) error {
		for j := range each {
			if err := c.server.subscribe(c.clients[i], first+(i*each+j)%(end-first)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c crowd) close() {
	for _, client := range c.clients {
		if client != nil {
			client.Close()
		}
	}
}

func (s *server) subscribe(client *load.Client, device int) error {
	if s.isTelos {
		return client.Subscribe("!AP/"+deviceFilter(device)+"{"+load.AllowedPurpose+"}", 0)
	}
	return client.Subscribe(rawFilter(device), 0)
}

// cpuOf returns how long work took and how much CPU time the server used meanwhile.
func (s *server) cpuOf(work func() error) (elapsed, cpu time.Duration, err error) {
	before, err1 := s.use()
	began := time.Now()
	err = work()
	elapsed = time.Since(began)
	after, err2 := s.use()
	return elapsed, after.cpu - before.cpu, errors.Join(err, err1, err2)
}

func (b *bench) subscribeRate(ctx context.Context) (string, error) {
	const clients = 250
	each, devices := b.count(100), b.count(10_000)
	labels, brokers := []string{"stock mochi"}, []broker{stockMochi}
	for _, mode := range []string{"subscribe", "publish", "hybrid"} {
		labels, brokers = append(labels, "Telos, "+mode), append(brokers, b.telos("--mode", mode))
	}
	rates, cpus := make([][]float64, len(brokers)), make([][]float64, len(brokers))
	err := b.interleave(len(brokers), func(i int) error {
		return brokers[i].with(ctx, func(s *server) error {
			if s.isTelos {
				if err := s.reserve(ctx, sparse(devices)); err != nil {
					return err
				}
			}
			c, err := gather(ctx, s, clients)
			defer c.close()
			if err != nil {
				return err
			}
			elapsed, cpu, err := s.cpuOf(func() error { return c.subscribe(each, 0, devices) })
			rate := float64(clients*each) / elapsed.Seconds()
			rates[i], cpus[i] = append(rates[i], rate), append(cpus[i], 1000*millis(cpu)/float64(clients*each))
			log.Printf("%-20s %9s a second", labels[i], whole(rate))
			return err
		})
	})
	if err != nil {
		return "", err
	}
	t := newTable(1, "Broker", "Subscriptions a second", "Range", "Broker CPU µs")
	for i, label := range labels {
		t.row(label, whole(median(rates[i])), spread(rates[i]), short(median(cpus[i])))
	}
	return t.String(), nil
}

// repeat makes one request after another, and returns the median over the
// rounds of a request's median time and of its CPU time, in microseconds.
func (b *bench) repeat(s *server, request func(serial int) error) (p50, cpu float64, err error) {
	var p50s, cpus []float64
	serial := 0
	for range b.rounds {
		var times load.Histogram
		_, used, err := s.cpuOf(func() error {
			for began := time.Now(); time.Since(began) < b.duration()/3; serial++ {
				sent := time.Now()
				if err := request(serial); err != nil {
					return err
				}
				times.Add(time.Since(sent))
			}
			return nil
		})
		if err != nil {
			return 0, 0, err
		}
		p50s, cpus = append(p50s, 1000*millis(times.Quantile(0.5))), append(cpus,
			1000*millis(used)/float64(times.Count()))
	}
	return median(p50s), median(cpus), nil
}

// settle waits until the broker is idle, as it is once it has stored all that the set-up left to do.
func (s *server) settle() error {
	const window, patience = 1200 * time.Millisecond, 150
	for range patience {
		_, cpu, err := s.cpuOf(func() error { time.Sleep(window); return nil })
		if err != nil || cpu < window/20 {
			return err
		}
	}
	return errors.New("the broker does not come to rest")
}

func (b *bench) scaling(ctx context.Context) (string, error) {
	t := newTable(0, "Unrelated reservations", "Unrelated subscriptions", "Change, p50 µs", "Change, CPU µs",
		"SUBSCRIBE, p50 µs", "SUBSCRIBE, CPU µs")
	few, many := max(b.count(1000), 100), max(b.count(100_000), 100)
	for _, size := range [][2]int{{few, few}, {many, few}, {few, many}, {many, many}} {
		reservations, subscriptions := size[0], size[1]
		log.Printf("%d reservations, %d subscriptions", reservations, subscriptions)
		err := b.telos("--max-command-rate", "1000000").with(ctx, func(s *server) error {
			if err := s.reserve(ctx, sparse(1+reservations)); err != nil {
				return err
			}
			c, err := gather(ctx, s, subscriptions/100)
			defer c.close()
			if err != nil {
				return err
			}
			if err := c.subscribe(100, 1, 1+subscriptions); err != nil {
				return err
			}
			if err := s.settle(); err != nil {
				return err
			}
			// Device 0 has one subscriber, which is also the client that changes it.
			subscribeTime, subscribeCPU, err1 := b.repeat(s, func(int) error { return s.subscribe(c.clients[0], 0) })
			changeTime, changeCPU, err2 := b.repeat(s, func(serial int) error {
				return change(c.clients[0], 0, serial)
			})
			t.row(whole(float64(reservations)), whole(float64(subscriptions)), whole(changeTime), whole(changeCPU),
				whole(subscribeTime), whole(subscribeCPU))
			return errors.Join(err1, err2)
		})
		if err != nil {
			return "", err
		}
	}
	return t.String(), nil
}

// memory measures connections that have done nothing, and the same ones after each has subscribed to a topic of its
// own and has sent and received a message there.
func (b *bench) memory(ctx context.Context) (string, error) {
	t := newTable(1, "Broker", "Connections", "Empty, MiB", "Connected, MiB", "KiB a connection",
		"After a message, MiB", "KiB a connection")
	connections := b.count(10_000)
	for _, broker := range append([]broker{b.telos()}, peerBrokers...) {
		log.Printf("%s, %d connections", broker.name, connections)
		err := broker.with(ctx, func(s *server) error {
			if s.isTelos {
				// An import of one for each would leave garbage, whose memory the connections could then take unseen.
				if err := s.reserve(ctx, []string{root + "/#"}); err != nil {
					return err
				}
			}
			empty, err1 := s.use()
			c, err2 := gather(ctx, s, connections)
			defer c.close()
			connected, err3 := s.use()
			if err := errors.Join(err1, err2, err3); err != nil {
				return err
			}
			err1 = c.each(16, func(i int) error { return s.echo(c.clients[i], i) })
			err2 = s.settle()
			used, err3 := s.use()
			each := func(u processUse) string {
				return short((u.resident - empty.resident) / float64(connections) / 1024)
			}
			t.row(s.name, whole(float64(connections)), whole(empty.resident/(1<<20)), whole(connected.resident/(1<<20)),
				each(connected), whole(used.resident/(1<<20)), each(used))
			return errors.Join(err1, err2, err3)
		})
		if err != nil {
			return "", err
		}
	}
	return t.String(), nil
}

func (s *server) echo(client *load.Client, device int) error {
	if err := s.subscribe(client, device); err != nil {
		return err
	}
	return client.Echo(strings.TrimSuffix(rawFilter(device), "#")+"0", make([]byte, 100))
}

func (b *bench) startAndImport(ctx context.Context) (string, error) {
	t := newTable(0, "Reservations", "Import, s", "µs each", "Start, s", "µs each", "Resident after start, MiB",
		"Bytes each")
	var emptyStart, emptyResident float64
	for _, count := range []int{0, b.count(10_000), b.count(100_000), b.count(1_000_000)} {
		log.Printf("%d reservations", count)
		err := b.telos().with(ctx, func(s *server) error {
			filters := sparse(count)
			imported, _, err := s.cpuOf(func() error { return s.reserve(ctx, filters) })
			if err != nil {
				return err
			}
			start, resident, err := b.restart(ctx, s, count)
			if count == 0 {
				emptyStart, emptyResident = start, resident
				t.row("0", "", "", short(start), "", whole(resident/(1<<20)), "")
				return err
			}
			n := float64(count)
			t.row(whole(n), short(imported.Seconds()), short(1e6*imported.Seconds()/n), short(start),
				short(1e6*(start-emptyStart)/n),
				whole(resident/(1<<20)), whole((resident-emptyResident)/n))
			return err
		})
		if err != nil {
			return "", err
		}
	}
	return t.String(), nil
}

// restart returns the median seconds to start, and resident bytes after it.
func (b *bench) restart(ctx context.Context, s *server, reservations int) (seconds, resident float64, err error) {
	var starts, residents []float64
	for range b.rounds {
		s.stop(syscall.SIGTERM)
		if err := s.start(ctx); err != nil {
			return 0, 0, fmt.Errorf("restart: %w", err)
		}
		if reservations > 0 {
			if err := s.checkInForce(ctx, reservations-1); err != nil {
				return 0, 0, err
			}
		}
		// A server frees what loading left behind, and finishes storing an import's state, while it serves.
		if err := s.settle(); err != nil {
			return 0, 0, err
		}
		use, err := s.use()
		if err != nil {
			return 0, 0, err
		}
		log.Printf("     started in %s s", short(s.startup.Seconds()))
		starts, residents = append(starts, s.startup.Seconds()), append(residents, use.resident)
	}
	return median(starts), median(residents), nil
}
