package load

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
)

// faultyBroker routes by topic prefix and lets a test spoil messages.
type faultyBroker struct {
	// spoil returns the payloads to deliver in place of one.
	spoil         func(s stamp, payload []byte) [][]byte
	ignorePurpose bool
	crossGroups   bool
	withholdAck   func(stamp) bool
	refuse        string // commands that hold this fail

	mu            sync.Mutex // guards all below, and orders the writes
	subscriptions map[net.Conn][]string
	reserved      map[string]bool
	sessions      map[string]bool
	topics        map[string]bool
}

func (b *faultyBroker) start(t *testing.T) Target {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	b.subscriptions, b.reserved, b.sessions = map[net.Conn][]string{}, map[string]bool{}, map[string]bool{}
	b.topics = map[string]bool{}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go b.serve(conn)
		}
	}()
	return Target{Address: listener.Addr().String()}
}

func (b *faultyBroker) serve(conn net.Conn) {
	defer conn.Close()
	for in := bufio.NewReader(conn); ; {
		header, _ := in.ReadByte()
		length, err := binary.ReadUvarint(in)
		body := make([]byte, length)
		if _, short := io.ReadFull(in, body); err != nil || short != nil {
			return
		}
		b.mu.Lock()
		_, _ = conn.Write(b.answer(conn, packet{header, body}))
		b.mu.Unlock()
	}
}

func (b *faultyBroker) answer(conn net.Conn, p packet) []byte {
	switch {
	case p.header == connect:
		if id := string(p.body[12:]); p.body[7]&2 == 0 {
			b.sessions[id] = true
		} else {
			delete(b.sessions, id)
		}
		return []byte{connack, 2, 0, 0}
	case p.header == pingreq:
		return []byte{pingresp, 0}
	case p.header == subscribe:
		filter, purpose, _ := strings.Cut(strings.TrimPrefix(string(p.body[4:len(p.body)-1]), "!AP/"), "{")
		if b.ignorePurpose || purpose != ProhibitedPurpose+"}" {
			b.subscriptions[conn] = append(b.subscriptions[conn],
				strings.NewReplacer("+/+", "", "+", "", "PLUS", "", "HASH", "").Replace(filter))
		}
		return []byte{suback, 3, 0, 1, p.body[len(p.body)-1]}
	case !p.isPublish():
		return nil
	}
	topic, id, payload, _ := p.message()
	if command, ok := strings.CutPrefix(string(topic), "!RESERVE/"); ok {
		return appendPacket(b.reserve(command), puback, id)
	}
	b.route(string(topic), payload)
	if p.qos() == 0 || b.withholdAck != nil && b.withholdAck(readStamp(payload)) {
		return nil
	}
	return appendPacket(nil, puback, id)
}

func (b *faultyBroker) reserve(command string) []byte {
	if b.refuse != "" && strings.Contains(command, b.refuse) {
		return publishPacket("!REPLY", 0, []byte(`{"ok":false,"error":"not yours to reserve"}`))
	}
	if filter, terms, _ := strings.Cut(command, "{"); terms == "}" {
		delete(b.reserved, filter)
	} else {
		b.reserved[filter] = true
	}
	return publishPacket("!REPLY", 0, []byte(`{"ok":true}`))
}

func (b *faultyBroker) route(topic string, payload []byte) {
	b.topics[topic] = true
	payloads := [][]byte{payload}
	if b.spoil != nil {
		payloads = b.spoil(readStamp(payload), bytes.Clone(payload))
	}
	for conn, filters := range b.subscriptions {
		if !b.crossGroups && !strings.HasPrefix(topic, filters[0]) {
			continue
		}
		for _, payload := range payloads {
			_, _ = conn.Write(publishPacket(topic, 0, payload))
		}
	}
}

func (b *faultyBroker) count(set map[string]bool) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(set)
}
