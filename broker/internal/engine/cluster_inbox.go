package engine

import (
	"cmp"
	"errors"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
)

// inbox is the receiving end of all links. But for ticket, it belongs to the one goroutine that calls Receive.
type inbox struct {
	marks    map[string]uint64 // by the sender's store: the last seq taken
	consents consents
	route    route
	due      wakeups
	ticket   atomic.Uint64 // all that was received is safe once this is durable
}

func (in *inbox) restoreMark(key, value []byte) error {
	d := decoder{data: value}
	in.marks[string(key)] = d.number()
	return d.err
}

// Receive takes a batch from another node.
func (c *cluster) Receive(batch []byte) error {
	const mostConsents = 4096
	d := decoder{data: batch}
	from, store := string(d.text()), string(d.text())
	if c.clock.observe(d.number()); len(c.inbox.consents) > mostConsents {
		clear(c.inbox.consents)
	}
	for d.err == nil && len(d.data) > 0 {
		var (
			seq  uint64
			word []byte
		)
		// On disk, the messages and the mark that makes their repeats harmless move as one.
		c.store.Together(func() { seq, word = c.takeMessages(&d, store) })
		if c.inbox.due.flush(); word == nil {
			continue
		}
		lasting, err := c.hear(from, word)
		if d.err = err; err == nil {
			c.mark(store, seq, lasting)
		}
	}
	if d.err != nil {
		return errors.Join(mesh.ErrUnreadable, d.err)
	}
	return nil
}

// Sync waits for the disk.
func (c *cluster) Sync() error { return c.store.Wait(journal.Ticket(c.inbox.ticket.Load())) }

// mark notes how far a link has been read. A repeat of what has no lasting
// effect does no harm after a restart, so that alone costs no write.
func (c *cluster) mark(store string, seq uint64, lasting bool) {
	if c.inbox.marks[store] = seq; lasting {
		c.inbox.ticket.Store(uint64(c.store.Put(tableMarks, []byte(store), appendNumbers(nil, seq))))
	}
}

// takeMessages routes items up to the first call or answer, which it returns.
func (c *cluster) takeMessages(d *decoder, store string) (seq uint64, word []byte) {
	last, lasting := c.inbox.marks[store], false
	defer func() { c.mark(store, last, lasting) }()
	v := c.view()
	for len(d.data) > 0 {
		seq, data := d.number(), d.text()
		switch {
		case d.err != nil || len(data) == 0:
			d.err = errDamaged
			return 0, nil
		case seq <= last:
			continue
		case data[0] == itemCall || data[0] == itemAnswer:
			return seq, data
		}
		ticket, err := c.takeMessage(data[0], &decoder{data: data[1:]}, v)
		if d.err = err; err != nil {
			break
		}
		last, lasting = seq, lasting || ticket != 0
	}
	return 0, nil
}

func (c *cluster) takeMessage(kind byte, in *decoder, v view) (journal.Ticket, error) {
	var h hop
	if kind == itemShared {
		h = in.hop()
	}
	m := in.message(c.inbox.consents)
	if err := cmp.Or(in.err, knownKind(kind)); err != nil {
		return 0, err
	}
	c.Stats.FromNodes.Add(1)
	d := dispatch{view: v, message: m, due: &c.inbox.due}
	c.interests.routing.RLock()
	defer c.interests.routing.RUnlock()
	if kind == itemShared {
		c.share(&d, h, true)
		return d.ticket, nil
	}
	if m.retain {
		d.ticket, _ = c.retainAndResolve(m, false, &c.inbox.route) // it fails only if told that it must not lose the message
	} else {
		c.index.resolve(&c.inbox.route, m.topic)
	}
	if kind == itemMessage {
		d.sendOwn(&c.inbox.route)
	}
	return d.ticket, nil
}

func knownKind(kind byte) error {
	if kind != itemMessage && kind != itemRetained && kind != itemShared {
		return errDamaged
	}
	return nil
}
