package engine

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
)

// restorer rebuilds the engine from its file, before anything else runs.
type restorer struct {
	*Engine
	sessions map[uint64]*restoredSession
	messages map[uint64]*message
	consents consents
}

type restoredSession struct {
	*session
	record sessionRecord
}

func (e *Engine) restore() error {
	r := restorer{e, map[uint64]*restoredSession{}, map[uint64]*message{}, consents{}}
	for _, step := range []struct {
		table journal.Table
		load  func(key, value []byte) error
	}{
		{tableSessions, r.session},
		{tableSubscriptions, r.ofSession(tableSubscriptions, r.subscription)},
		{tableMessages, r.message},
		{tableEntries, r.ofSession(tableEntries, r.entry)},
		{tableInbound, r.ofSession(tableInbound, r.inbound)},
		{tableRetained, r.retainedMessage},
	} {
		err := e.store.Each(step.table, func(key, value []byte) error {
			if len(key) < 8 {
				return errDamaged
			}
			return step.load(key, value)
		})
		if err != nil {
			return fmt.Errorf("read %s, table %c: %w", e.File, step.table, err)
		}
	}
	for id, m := range r.messages {
		if m.onDisk.entries == 0 {
			e.store.Delete(tableMessages, keyOf(id))
		}
	}
	return nil
}

// ofSession loads the records whose keys begin with a session, and drops those of sessions that have ended.
func (r *restorer) ofSession(table journal.Table, load func(s *restoredSession, rest uint64, value []byte) error) func(key, value []byte) error {
	return func(key, value []byte) error {
		if len(key) < 16 {
			return errDamaged
		}
		if s := r.sessions[binary.BigEndian.Uint64(key)]; s != nil {
			return load(s, binary.BigEndian.Uint64(key[8:]), value)
		}
		r.store.Delete(table, key)
		return nil
	}
}

func (r *restorer) session(key, value []byte) error {
	var record sessionRecord
	if err := json.Unmarshal(value, &record); err != nil {
		return err
	}
	s := &session{
		engine: r.Engine, id: record.ID, serial: binary.BigEndian.Uint64(key), durable: true,
		identity: record.Identity, rights: r.view().Rights(record.Identity, record.ID),
		since: record.Disconnected, expiry: record.Expiry, will: record.Will, stamp: record.Stamp,
		outbox: outbox{spent: record.Spent, lastSeq: record.Sent},
	}
	if s.since.IsZero() {
		// The client could not have come back while the broker was down.
		s.since, s.unsaved = time.Now(), true
	}
	r.sessions[s.serial] = &restoredSession{s, record}
	r.register(s)
	r.cluster.observe(s.stamp)
	return nil
}

func (r *restorer) subscription(s *restoredSession, _ uint64, value []byte) error {
	var record subscriptionRecord
	if err := json.Unmarshal(value, &record); err != nil {
		return err
	}
	s.subscribe(subscriptionKey{record.Group, record.Filter}, record.Purpose, record.Options)
	return nil
}

func (r *restorer) message(key, value []byte) error {
	d := decoder{data: value}
	m := d.message(r.consents)
	m.onDisk = &storedMessage{id: binary.BigEndian.Uint64(key)}
	r.messages[m.onDisk.id], r.store.lastMessageID = m, m.onDisk.id
	return d.err
}

func (r *restorer) entry(s *restoredSession, seq uint64, value []byte) error {
	id, e, err := s.decodeEntry(seq, value)
	if e.message = r.messages[id]; err != nil || e.message == nil {
		return errDamaged
	}
	// After a crash there is no telling how much of a window the client has seen, so all of it counts as sent.
	o, crashed := &s.outbox, s.record.Disconnected.IsZero()
	if e.state == queued && (e.via == nil || seq <= s.record.Sent || crashed && o.waiting.count == 0 && o.open < mostUnacked && o.idFree(seq)) {
		e.state = sent
	}
	e.message.onDisk.entries++
	o.place(&e)
	s.charge(e.message.size())
	return nil
}

func (r *restorer) inbound(s *restoredSession, id uint64, _ []byte) error {
	s.keepInbound(uint16(id), 0)
	return nil
}

func (r *restorer) retainedMessage(_, value []byte) error {
	d := decoder{data: value}
	if m := d.message(r.consents); d.err == nil {
		r.setRetained(m.topic, nil, m)
		r.cluster.observe(m.stamp)
	}
	return d.err
}
