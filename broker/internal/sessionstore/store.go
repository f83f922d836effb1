package sessionstore

import (
	"crypto/sha256"
	"encoding/binary"
	"log/slog"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// formatVersion covers the tables and every record in them. Version 2 has added backlogs, encryption, and buckets for
// large values, so a file of version 1 only needs a new stamp.
const formatVersion = "2"

// These tables belong to package backlog.
const (
	TableBacklogHeads  journal.Table = 'h'
	TableBacklogChunks journal.Table = 'b'
)

const (
	tableSessions      journal.Table = 's'
	tableSubscriptions journal.Table = 'f'
	tableEntries       journal.Table = 'q'
	tableMessages      journal.Table = 'm'
	tableRetained      journal.Table = 'r'
	tableInbound       journal.Table = 'i'
	tableNode          journal.Table = 'n'
	tableLinks         journal.Table = 'l'
	tableLastReceived  journal.Table = 'w'
	tableRetainedSent  journal.Table = 'g'
)

// ErrCannotStore is what a client is told while writes to the disk fail.
var ErrCannotStore = wire.Errorf(wire.QuotaExceeded, "the broker cannot write to its disk, which may be full")

// Store is an open broker.db. Its methods may be called from any goroutine.
type Store struct {
	*journal.Journal
	Path string

	mu            sync.Mutex // guards lastMessageID and each message's OnDisk
	lastMessageID uint64
}

// Open opens or makes the file at path. journal.Options explains the keys.
func Open(path string, key, oldKey []byte, log *slog.Logger) (*Store, error) {
	j, err := journal.Open(path, journal.Options{
		Version: formatVersion, Earlier: []string{"1"}, Key: key, OldKey: oldKey, Log: log,
	})
	if err != nil {
		return nil, err
	}
	return &Store{Journal: j, Path: path}, nil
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

// PutSession stores a session's own record under its number.
func (st *Store) PutSession(session uint64, record Session) journal.Ticket {
	record.Identity.Expires = time.Time{}
	return st.Put(tableSessions, keyOf(session), codec.MustJSON(record))
}

// RemoveSession leaves the session's other records to the caller. If a crash comes first, Load drops them.
func (st *Store) RemoveSession(session uint64) journal.Ticket {
	return st.Delete(tableSessions, keyOf(session))
}

func subscriptionKey(session uint64, group string, filter policies.Filter) []byte {
	return withHash(keyOf(session), group+"/"+string(filter))
}

// PutSubscription adds or replaces a subscription.
func (st *Store) PutSubscription(session uint64, record Subscription) journal.Ticket {
	return st.Put(tableSubscriptions, subscriptionKey(session, record.Group, record.Filter), codec.MustJSON(record))
}

// RemoveSubscription removes a subscription.
func (st *Store) RemoveSubscription(session uint64, group string, filter policies.Filter) journal.Ticket {
	return st.Delete(tableSubscriptions, subscriptionKey(session, group, filter))
}

// AddEntry stores an outbox entry. It also stores m, unless another entry has done so.
func (st *Store) AddEntry(session, seq uint64, m *message.Message, record Entry) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	if m.OnDisk == nil {
		st.lastMessageID++
		m.OnDisk = &message.DiskPlace{ID: st.lastMessageID}
		st.Put(tableMessages, keyOf(m.OnDisk.ID), m.Encode(nil))
	}
	m.OnDisk.Entries++
	return st.Put(tableEntries, keyOf(session, seq), record.Encode(m.OnDisk.ID))
}

// UpdateEntry replaces the record of an entry that has been added.
func (st *Store) UpdateEntry(session, seq uint64, m *message.Message, record Entry) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.Put(tableEntries, keyOf(session, seq), record.Encode(m.OnDisk.ID))
}

// RemoveEntry removes an entry. It also removes m if no other entry refers to it.
func (st *Store) RemoveEntry(session, seq uint64, m *message.Message) journal.Ticket {
	st.mu.Lock()
	defer st.mu.Unlock()
	ticket := st.Delete(tableEntries, keyOf(session, seq))
	m.OnDisk.Entries--
	if m.OnDisk.Entries == 0 {
		ticket = st.Delete(tableMessages, keyOf(m.OnDisk.ID))
		m.OnDisk = nil
	}
	return ticket
}

// SetRetained stores the topic's retained message, or removes it if m is nil.
func (st *Store) SetRetained(topic string, m *message.Message) journal.Ticket {
	if m == nil {
		return st.Delete(tableRetained, withHash(nil, topic))
	}
	return st.Put(tableRetained, withHash(nil, topic), m.Encode(nil))
}

// AddInbound stores the identifier of a QoS 2 PUBLISH that the client has yet to release.
func (st *Store) AddInbound(session uint64, packetID uint16) journal.Ticket {
	return st.Put(tableInbound, keyOf(session, uint64(packetID)), []byte{0})
}

// RemoveInbound undoes AddInbound.
func (st *Store) RemoveInbound(session uint64, packetID uint16) journal.Ticket {
	return st.Delete(tableInbound, keyOf(session, uint64(packetID)))
}
