package engine

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/telos-mqtt/telos/policies"
)

// Messages and entries are written far too often for JSON. They are runs of
// unsigned varints and of strings that a varint length precedes.

var errDamaged = errors.New("a record is damaged")

func appendNumbers(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

func appendText[S ~string | ~[]byte](dst []byte, text S) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))), text...)
}

func appendPurposes(dst []byte, lists ...[]policies.Purpose) []byte {
	for _, list := range lists {
		dst = appendNumbers(dst, uint64(len(list)))
		for _, p := range list {
			dst = appendText(dst, p)
		}
	}
	return dst
}

func appendConsent(dst []byte, c *policies.Consent) []byte {
	return appendPurposes(appendNumbers(dst, bit(c.Reserved)), c.Allow, c.Prohibit, c.Shielded)
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// encodeMessage appends m with the restrictions that it was published under.
func encodeMessage(dst []byte, m *message) []byte {
	if dst == nil {
		dst = make([]byte, 0, m.size())
	}
	dst = appendNumbers(dst, uint64(m.qos), bit(m.retain), uint64(m.expires), m.revision, cmp.Or(m.stamp, stampAt(m.published)), uint64(m.properties))
	dst = appendText(appendText(appendText(dst, m.topic), m.origin), m.data)
	dst = appendText(dst, appendConsent(make([]byte, 0, 128), m.consent))
	if m.narrowing == nil {
		return appendNumbers(dst, 0)
	}
	dst = appendNumbers(dst, uint64(len(m.narrowing.Terms)))
	for i, terms := range m.narrowing.Terms {
		dst = appendConsent(appendPurposes(dst, terms.Allow, terms.Prohibit), m.narrowing.Consents[i])
	}
	return dst
}

// stampAt returns a stamp that only keeps the time, for a message that is not from a cluster.
func stampAt(published int64) uint64 {
	return uint64(max(published-clockEpoch.UnixMicro(), 0)) << clockNodeBits
}

func timeOf(stamp uint64) int64 {
	if stamp == 0 {
		return 0
	}
	return clockEpoch.UnixMicro() + int64(stamp>>clockNodeBits)
}

// encodeEntry names e's message, by its id on disk, and its subscriptions, each
// as group and filter. One that has been removed has no record of its own any
// more, so it is followed by its purpose and an empty filter.
func encodeEntry(messageID uint64, e *entry) []byte {
	dst := appendNumbers(make([]byte, 0, 64), messageID, uint64(e.qos), bit(e.retained), bit(e.state == released))
	if e.via == nil {
		return dst
	}
	var room [4]*subscription
	for _, sub := range e.subscriptions(room[:0]) {
		if dst = appendText(appendText(dst, sub.group), sub.filter); sub.gone {
			dst = appendText(appendText(dst, sub.claimed), "")
		}
	}
	return dst
}

// decodeEntry returns an entry without its message. s.mu must be held.
func (s *session) decodeEntry(seq uint64, value []byte) (messageID uint64, e entry, err error) {
	d := decoder{data: value}
	messageID, e = d.number(), entry{seq: seq, stored: true, qos: byte(d.number()), retained: d.number() != 0}
	if d.number() != 0 {
		e.state = released
	}
	var subs []*subscription
	for len(d.data) > 0 {
		key := subscriptionKey{string(d.text()), policies.Filter(d.text())}
		switch last := len(subs) - 1; {
		case key.filter == "" && last >= 0:
			subs[last] = s.removedSubscription(subs[last].subscriptionKey, policies.Purpose(key.group))
		case s.subs[key] == nil:
			subs = append(subs, s.removedSubscription(key, ""))
		default:
			subs = append(subs, s.subs[key])
		}
	}
	if len(subs) > 0 {
		e.via, e.also = subs[0], new(subs[1:])
	}
	return messageID, e, d.err
}

// decoder reads what the functions above wrote. After the first fault it gives zeros.
type decoder struct {
	data []byte
	err  error
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.data)
	if size <= 0 {
		d.data, d.err = nil, errDamaged
		return 0
	}
	d.data = d.data[size:]
	return n
}

// count reads a number of things that each take at least a byte.
func (d *decoder) count() int {
	n := d.number()
	if n > uint64(len(d.data)) {
		d.data, d.err = nil, errDamaged
		return 0
	}
	return int(n)
}

func (d *decoder) text() []byte {
	n := d.count()
	text := d.data[:n]
	d.data = d.data[n:]
	return text
}

func (d *decoder) purposes() (list []policies.Purpose) {
	for range d.count() {
		list = append(list, policies.Purpose(d.text()))
	}
	return list
}

func (d *decoder) consent() *policies.Consent {
	return &policies.Consent{Reserved: d.number() != 0, Allow: d.purposes(), Prohibit: d.purposes(), Shielded: d.purposes()}
}

// consents lets decoded messages that were published under the same restrictions share them.
type consents map[string]*policies.Consent

func (d *decoder) message(known consents) *message {
	m := &message{
		qos: byte(d.number()), retain: d.number() != 0, expires: int64(d.number()), revision: d.number(), stamp: d.number(), properties: int32(d.number()),
		topic: string(d.text()), origin: string(d.text()), data: bytes.Clone(d.text()),
	}
	m.published = timeOf(m.stamp)
	encoded := d.text()
	if m.consent = known[string(encoded)]; m.consent == nil {
		inner := decoder{data: encoded}
		m.consent = inner.consent()
		known[string(encoded)], d.err = m.consent, errors.Join(d.err, inner.err)
	}
	for range d.count() {
		if m.narrowing == nil {
			m.narrowing = &narrowing{}
		}
		m.narrowing.Terms = append(m.narrowing.Terms, policies.Terms{Allow: d.purposes(), Prohibit: d.purposes()})
		m.narrowing.Consents = append(m.narrowing.Consents, d.consent())
	}
	if m.qos > 2 || m.properties < 0 || int(m.properties) > len(m.data) {
		d.err = errDamaged
	}
	return m
}
