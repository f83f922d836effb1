package engine

import (
	"errors"
	"maps"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/policies"
)

// These are the steps by which a session leaves a node; arrive.go has the others. Package cluster puts them in order.
// Each takes the stamp of the takeover that it belongs to, and leaves alone a session that has a higher one.

// ErrNewerConnection says that a later takeover has the session. Nodes compare its text, so that must not change.
var ErrNewerConnection = errors.New("the client has connected to another node since")

// SessionOffer is a session without its messages. Its JSON form crosses NATS.
type SessionOffer struct {
	Stamp         uint64                      `json:"stamp"`
	Subscriptions []sessionstore.Subscription `json:"subscriptions"`
}

// SessionContents is what a session holds beside its subscriptions. Its JSON form crosses NATS.
type SessionContents struct {
	LastSeq      uint64       `json:"last_seq"`
	AbandonedIDs []uint16     `json:"spent,omitempty"`
	Inbound      []uint16     `json:"inbound,omitempty"`
	Entries      []movedEntry `json:"entries,omitempty"`
	// Backlog is the part of the backlog that is not among Entries. It is fetched with HandOverBacklog.
	Backlog backlog.Span `json:"backlog,omitzero"`
}

type movedEntry struct {
	Seq     uint64           `json:"seq"`
	Sent    bool             `json:"sent,omitempty"`
	Entry   []byte           `json:"entry"`             // see sessionstore.Entry.Encode
	Message []byte           `json:"message"`           // see message.Message.Encode
	Purpose policies.Purpose `json:"purpose,omitempty"` // see backlog.Item
}

// SessionStamp returns the stamp of the session under key, if this node has one.
func (e *Engine) SessionStamp(key SessionKey) (stamp uint64, found bool) {
	s := e.registry.find(key)
	if s != nil {
		s.locked(func() { stamp = s.stamp })
	}
	return stamp, s != nil
}

// takeOffline ends the connection of the session under key. It returns nil if there is no such session.
func (e *Engine) takeOffline(key SessionKey, stamp uint64) (*session, error) {
	s := e.registry.find(key)
	if s == nil {
		return nil, nil
	}
	var (
		holder *Connection
		newer  bool
	)
	s.locked(func() { holder, newer = s.connection, s.stamp > stamp })
	if newer {
		return nil, ErrNewerConnection
	}
	if holder != nil {
		holder.takeOver()
	}
	return s, nil
}

// OfferSession ends the connection of the session under key, and describes the session. It returns nil if this node
// has none to offer.
func (e *Engine) OfferSession(key SessionKey, stamp uint64) (*SessionOffer, error) {
	s, err := e.takeOffline(key, stamp)
	if s == nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.superseded {
		return nil, nil
	}
	offer := &SessionOffer{Stamp: s.stamp}
	for _, sub := range s.subs {
		offer.Subscriptions = append(offer.Subscriptions, sub.record())
	}
	return offer, nil
}

// HandOver returns the contents of the session under key. The session keeps them until Supersede.
// knowsBacklogs is false if the other node runs a release that would leave a backlog behind.
func (e *Engine) HandOver(key SessionKey, stamp uint64, knowsBacklogs bool) (*SessionContents, error) {
	s, err := e.takeOffline(key, stamp)
	if s == nil {
		return nil, errors.Join(errors.New("the session is gone"), err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.connection != nil {
		return nil, ErrNewerConnection
	}
	var rest backlog.Span
	if s.backlogQueue().Bytes() > 0 {
		rest = s.backlogQueue().Span()
	}
	if !rest.Empty() && !knowsBacklogs {
		return nil, errors.New("the session has a backlog on disk, which only an upgraded node can take")
	}
	s.handedOver = true
	o := &s.outbox
	contents := &SessionContents{
		LastSeq: o.lastSeq, AbandonedIDs: o.abandonedIDs, Inbound: slices.Collect(maps.Keys(s.inbound)),
		Backlog: rest,
	}
	for _, entries := range []*deque{&o.inflight, &o.waiting} {
		for i := range entries.count {
			moved := entries.at(i)
			if moved.state != finished && moved.qos > 0 {
				contents.Entries = append(contents.Entries, movedEntry{
					Seq: moved.seq, Sent: moved.state == sent,
					Entry: moved.record(&recordRoom{}).Encode(0), Message: moved.message.Encode(nil),
				})
			}
		}
	}
	return contents, nil
}

// HandOverBacklog returns the last few megabytes of rest, which is a part of the backlog that HandOver has named.
func (e *Engine) HandOverBacklog(key SessionKey, stamp uint64, rest backlog.Span) (page *SessionContents, err error) {
	const pageBytes = 4 << 20
	var q *backlog.Queue
	s := e.registry.find(key)
	if s != nil {
		s.locked(func() { q = s.backlogQueue() })
	}
	if q == nil {
		return nil, errors.New("the session is gone")
	}
	page = &SessionContents{}
	for size := 0; size < pageBytes && !rest.Empty() && err == nil; {
		err = q.StepBack(&rest, func(items []backlog.Item) {
			for _, it := range slices.Backward(items) {
				page.Entries = append(page.Entries, movedEntry{
					Entry: it.Entry.Encode(0), Message: it.Message.Encode(nil), Purpose: it.Purpose,
				})
				size += it.Message.Size()
			}
		})
	}
	slices.Reverse(page.Entries)
	page.Backlog = rest
	// This comes last, since a session that has ended or has a client again may have lost messages during the reading.
	s.locked(func() {
		if s.ended || !s.handedOver || s.stamp > stamp {
			err = ErrNewerConnection
		}
	})
	return page, err
}

// Supersede has the session under key end, because the client has another. It does not wait for that.
func (e *Engine) Supersede(key SessionKey, stamp uint64) {
	s := e.registry.find(key)
	if s == nil {
		return
	}
	e.reviewAfter(s, func() {
		if s.stamp > stamp {
			return
		}
		s.superseded = true
		if s.connection != nil {
			s.connection.conn.Stop(errTakenOver)
		}
		if s.handedOver {
			s.will = nil // the session lives on elsewhere, so its will must not be published
		}
	})
}

// SupersedeAndWait is Supersede that first waits for the session's connection to end.
func (e *Engine) SupersedeAndWait(key SessionKey, stamp uint64) error {
	_, err := e.takeOffline(key, stamp)
	if err == nil {
		e.Supersede(key, stamp)
	}
	return err
}
