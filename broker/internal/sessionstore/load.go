package sessionstore

import (
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
)

// Restorer is given the records of a file, table by table in the order of its methods. A session's entries come in
// the order of their sequence numbers.
type Restorer interface {
	Session(session uint64, record Session)
	Subscription(session uint64, record Subscription)
	Entry(session, seq uint64, m *message.Message, record Entry)
	Inbound(session uint64, packetID uint16)
	Retained(m *message.Message)
}

// Load reads the sessions and messages, and drops the records that a crash has left without an owner. Call it once,
// before any of them is written.
func (st *Store) Load(r Restorer) error {
	l := loader{st, r, map[uint64]bool{}, map[uint64]*message.Message{}, message.ConsentCache{}}
	err := st.readTables([]tableReader{
		{tableSessions, 8, l.session},
		{tableSubscriptions, 16, l.ofLiveSession(tableSubscriptions, l.subscription)},
		{tableMessages, 8, l.message},
		{tableEntries, 16, l.ofLiveSession(tableEntries, l.entry)},
		{tableInbound, 16, l.ofLiveSession(tableInbound, l.inbound)},
		{tableRetained, 8, l.retained},
	})
	if err != nil {
		return err
	}
	for id, m := range l.messages {
		if m.OnDisk.Entries == 0 {
			st.Delete(tableMessages, keyOf(id))
		}
	}
	return nil
}

type tableReader struct {
	table       journal.Table
	shortestKey int
	read        func(key, value []byte) error
}

func (st *Store) readTables(readers []tableReader) error {
	for _, r := range readers {
		err := st.Each(r.table, func(key, value []byte) error {
			if len(key) < r.shortestKey {
				return codec.ErrDamaged
			}
			return r.read(key, value)
		})
		if err != nil {
			return fmt.Errorf("read %s, table %c: %w", st.Path, r.table, err)
		}
	}
	return nil
}

type loader struct {
	store    *Store
	restorer Restorer
	sessions map[uint64]bool
	messages map[uint64]*message.Message
	consents message.ConsentCache
}

// ofLiveSession reads the records whose keys begin with a session's number. It deletes those of ended sessions.
func (l *loader) ofLiveSession(
	table journal.Table, read func(session, restOfKey uint64, value []byte) error,
) func(key, value []byte) error {
	return func(key, value []byte) error {
		session := binary.BigEndian.Uint64(key)
		if !l.sessions[session] {
			l.store.Delete(table, key)
			return nil
		}
		return read(session, binary.BigEndian.Uint64(key[8:]), value)
	}
}

func (l *loader) session(key, value []byte) error {
	var record Session
	err := json.Unmarshal(value, &record)
	if err != nil {
		return err
	}
	session := binary.BigEndian.Uint64(key)
	l.sessions[session] = true
	l.restorer.Session(session, record)
	return nil
}

func (l *loader) subscription(session, _ uint64, value []byte) error {
	var record Subscription
	err := json.Unmarshal(value, &record)
	if err == nil {
		l.restorer.Subscription(session, record)
	}
	return err
}

func (l *loader) message(key, value []byte) error {
	d := codec.Decoder{Data: value}
	id, m := binary.BigEndian.Uint64(key), message.Decode(&d, l.consents)
	m.OnDisk = &message.DiskPlace{ID: id}
	l.messages[id], l.store.lastMessageID = m, id
	return d.Err
}

func (l *loader) entry(session, seq uint64, value []byte) error {
	id, record, err := DecodeEntry(value)
	m := l.messages[id]
	if err != nil || m == nil {
		return codec.ErrDamaged
	}
	m.OnDisk.Entries++
	l.restorer.Entry(session, seq, m, record)
	return nil
}

func (l *loader) inbound(session, packetID uint64, _ []byte) error {
	l.restorer.Inbound(session, uint16(packetID))
	return nil
}

func (l *loader) retained(_, value []byte) error {
	d := codec.Decoder{Data: value}
	m := message.Decode(&d, l.consents)
	if d.Err == nil {
		l.restorer.Retained(m)
	}
	return d.Err
}
