package engine

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// formatVersion covers the tables and every record in them.
const formatVersion = "1"

// The tables, with their keys and values. Numbers in keys are big-endian, and
// names are hashed because they can be longer than a key.
const (
	tableSessions      journal.Table = 's' // session → sessionRecord as JSON
	tableSubscriptions journal.Table = 'f' // session, hash of group and filter → subscriptionRecord as JSON
	tableEntries       journal.Table = 'q' // session, seq → see encodeEntry
	tableMessages      journal.Table = 'm' // message id → see encodeMessage
	tableRetained      journal.Table = 'r' // hash of topic → see encodeMessage
	tableInbound       journal.Table = 'i' // session, packet id → one unused byte

	tableNode    journal.Table = 'n' // "node" → nodeRecord as JSON
	tableLinks   journal.Table = 'l' // hash of node, seq → node, topic, item
	tableMarks   journal.Table = 'w' // another node's store → the last seq taken from it
	tableGreeted journal.Table = 'g' // node → its store that has been sent the retained messages
)

type sessionRecord struct {
	ID       string            `json:"id"`
	Identity policies.Identity `json:"identity"`
	Expiry   uint32            `json:"expiry"`
	// Disconnected is zero while connected, and so after a crash. Otherwise
	// Sent is the last seq that the client may have seen.
	Disconnected time.Time `json:"disconnected,omitzero"`
	Sent         uint64    `json:"sent,omitempty"`
	Spent        []uint16  `json:"spent,omitempty"`
	Will         *will     `json:"will,omitempty"`
	Stamp        uint64    `json:"stamp,omitempty"`
}

type subscriptionRecord struct {
	Group   string           `json:"group,omitempty"`
	Filter  policies.Filter  `json:"filter"`
	Purpose policies.Purpose `json:"purpose,omitempty"`
	wire.Options
}

// storedMessage is a message's place on disk, where it stands once however many sessions are owed it.
type storedMessage struct {
	id      uint64
	entries int
}

// store writes the engine's state to the journal. Its methods that take a session need that session's lock.
type store struct {
	*journal.Journal

	mu            sync.Mutex // guards the fields below and each message's onDisk
	lastMessageID uint64
}

func openStore(path string, log *slog.Logger) (*store, error) {
	j, err := journal.Open(path, formatVersion, log)
	return &store{Journal: j}, err
}

func keyOf(numbers ...uint64) []byte {
	key := make([]byte, 0, 16)
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

func withHash(key []byte, name string) []byte {
	hash := sha256.Sum256([]byte(name))
	return append(key, hash[:]...)
}

// mustJSON encodes the records here, none of which can fail to.
func mustJSON(record any) []byte {
	data, err := json.Marshal(record)
	if err != nil {
		panic(err)
	}
	return data
}

func (st *store) putSession(s *session) journal.Ticket {
	record := sessionRecord{ID: s.id, Identity: s.identity, Expiry: s.expiry, Spent: s.outbox.spent, Will: s.will, Stamp: s.stamp}
	record.Identity.Expires = time.Time{}
	if inflight := &s.outbox.inflight; s.client == nil {
		if record.Disconnected = s.since; inflight.count > 0 {
			record.Sent = inflight.at(inflight.count - 1).seq
		}
	}
	return st.Put(tableSessions, keyOf(s.serial), mustJSON(record))
}

// removeSession leaves the session's subscriptions and entries to the caller.
// Should a crash come between, they are dropped at the next start.
func (st *store) removeSession(s *session) journal.Ticket {
	ticket := st.Delete(tableSessions, keyOf(s.serial))
	for id := range s.inbound {
		st.removeInbound(s, id)
	}
	return ticket
}

func (sub *subscription) record() subscriptionRecord {
	return subscriptionRecord{sub.group, sub.filter, sub.claimed, sub.Options}
}

func (sub *subscription) diskKey() []byte {
	return withHash(keyOf(sub.session.serial), sub.group+"/"+string(sub.filter))
}

func (st *store) putSubscription(sub *subscription) journal.Ticket {
	return st.Put(tableSubscriptions, sub.diskKey(), mustJSON(sub.record()))
}

func (st *store) removeSubscription(sub *subscription) journal.Ticket {
	return st.Delete(tableSubscriptions, sub.diskKey())
}

func (st *store) addEntry(s *session, e *entry) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	m := e.message
	if m.onDisk == nil {
		st.lastMessageID++
		m.onDisk = &storedMessage{id: st.lastMessageID}
		st.Put(tableMessages, keyOf(m.onDisk.id), encodeMessage(nil, m))
	}
	m.onDisk.entries++
	return st.Put(tableEntries, keyOf(s.serial, e.seq), encodeEntry(e.message.onDisk.id, e))
}

func (st *store) updateEntry(s *session, e *entry) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.Put(tableEntries, keyOf(s.serial, e.seq), encodeEntry(e.message.onDisk.id, e))
}

// removeEntry needs no session lock.
func (st *store) removeEntry(s *session, e *entry) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	ticket, m := st.Delete(tableEntries, keyOf(s.serial, e.seq)), e.message
	if m.onDisk.entries--; m.onDisk.entries == 0 {
		ticket, m.onDisk = st.Delete(tableMessages, keyOf(m.onDisk.id)), nil
	}
	return ticket
}

// setRetained removes the topic's message if m is nil.
func (st *store) setRetained(topic string, m *message) journal.Ticket {
	if m == nil {
		return st.Delete(tableRetained, withHash(nil, topic))
	}
	return st.Put(tableRetained, withHash(nil, topic), encodeMessage(nil, m))
}

func (st *store) addInbound(s *session, id uint16) journal.Ticket {
	return st.Put(tableInbound, keyOf(s.serial, uint64(id)), []byte{0})
}

func (st *store) removeInbound(s *session, id uint16) journal.Ticket {
	return st.Delete(tableInbound, keyOf(s.serial, uint64(id)))
}
