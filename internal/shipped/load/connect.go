package load

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// dialers is how many clients connect at once; it fits any listen backlog.
const dialers = 16

// clientPrefix returns a start for client ids that no other client has, short
// enough for the 23 letters and digits that every broker must accept.
func clientPrefix() string { return "bench" + rand.Text()[:8] }

// connect makes the run's clients and starts their readers.
func (r *run) connect(ctx context.Context) error {
	prefix := clientPrefix()
	dials, ctx := errgroup.WithContext(ctx)
	dials.SetLimit(dialers)
	for i := range r.Groups * r.Publishers {
		topic := r.groupTopic(i/r.Publishers) + "/data/" + strconv.Itoa(i%r.Publishers)
		digits := ""
		if r.Topics > 1 {
			topic, digits = topic+"/", "0000"
		}
		p := &publisher{
			run: r, index: uint32(i), topic: topic,
			template: publishPacket(topic+digits, r.QoS, r.filler), reached: make([]atomic.Uint64, r.Subscribers),
		}
		r.publishers = append(r.publishers, p)
		dials.Go(func() (err error) {
			p.Client, err = Dial(ctx, r.Target, prefix+"p"+strconv.Itoa(i))
			return err
		})
	}
	for i := range r.Groups*r.Subscribers + r.Prohibited {
		s := &subscriber{
			run: r, id: prefix + "s" + strconv.Itoa(i), seat: i % r.Subscribers, pong: make(chan struct{}, 1),
		}
		group := i / r.Subscribers
		if group < r.Groups {
			for _, p := range r.publishers[group*r.Publishers:][:r.Publishers] {
				s.sources = append(s.sources, source{publisher: p})
			}
		} else {
			group = i % r.Groups
		}
		r.subscribers = append(r.subscribers, s)
		dials.Go(func() error { return s.join(ctx, r.groupTopic(group)) })
	}
	if err := dials.Wait(); err != nil {
		return err
	}
	for _, p := range r.publishers {
		r.readers.Go(func() { r.fail(p.stream(p)) })
	}
	for _, s := range r.subscribers {
		r.readers.Go(func() { r.fail(s.stream(s)) })
	}
	return nil
}

func (s *subscriber) join(ctx context.Context, group string) (err error) {
	r := s.run
	target := r.Target
	target.Address = cmp.Or(r.SubscriberAddress, target.Address)
	s.Client, err = dial(ctx, target, s.id, r.Persistent)
	if err != nil {
		return err
	}
	if len(s.sources) == 0 {
		// The filter reaches past the reservation, so that hybrid mode accepts
		// it and has to deny each message. A refusal is as good.
		if err := s.Subscribe("!AP/"+group+"/HASH{"+ProhibitedPurpose+"}", r.QoS); !errors.Is(err, ErrRefused) {
			return err
		}
		return nil
	}
	s.grow(min(len(s.sources[0].template)*r.Window*r.Publishers+1, 64<<10))
	filters := []string{s.sources[0].topic}
	switch {
	case r.Topics > 1:
		filters[0] = group + "/data/+/+"
	case len(s.sources) > 1:
		filters[0] = group + "/data/+"
	}
	for i := range r.SilentSubscriptions {
		filters = append(filters, group+"/data/silent/"+strconv.Itoa(i)+"/x")
	}
	for _, filter := range filters {
		if r.Purposes {
			filter = "!AP/" + strings.ReplaceAll(filter, "+", "PLUS") + "{" + AllowedPurpose + "}"
		}
		if err := s.Subscribe(filter, r.QoS); err != nil {
			return err
		}
	}
	return nil
}

// disconnect closes every connection and removes the persistent sessions.
func (r *run) disconnect(ctx context.Context) error {
	for _, p := range r.publishers {
		if p.Client != nil {
			p.Close()
		}
	}
	var removals errgroup.Group
	removals.SetLimit(dialers)
	for _, s := range r.subscribers {
		if s.Client == nil {
			continue
		}
		s.Close()
		if r.Persistent {
			removals.Go(func() error {
				clean, err := Dial(ctx, r.Target, s.id)
				if err != nil {
					return fmt.Errorf("persistent sessions such as %s are left on the broker: %w", s.id, err)
				}
				clean.Close()
				return nil
			})
		}
	}
	r.readers.Wait()
	return removals.Wait()
}
