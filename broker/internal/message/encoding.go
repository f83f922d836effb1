package message

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/policies"
)

// Encode appends m with the restrictions that it was published under.
func (m *Message) Encode(dst []byte) []byte {
	if dst == nil {
		dst = make([]byte, 0, m.Size())
	}
	stamp := cmp.Or(m.stamp, stampAt(m.published))
	dst = codec.AppendNumbers(dst,
		uint64(m.qos), codec.Bit(m.retain), uint64(m.expires), m.revision, stamp, uint64(m.propertyBytes))
	dst = codec.AppendText(dst, m.topic)
	dst = codec.AppendText(dst, m.origin)
	dst = codec.AppendText(dst, m.data)
	dst = codec.AppendText(dst, appendConsent(make([]byte, 0, 128), m.consent))
	if m.narrowing == nil {
		return codec.AppendNumbers(dst, 0)
	}
	dst = codec.AppendNumbers(dst, uint64(len(m.narrowing.Terms)))
	for i, terms := range m.narrowing.Terms {
		dst = appendPurposes(dst, terms.Allow, terms.Prohibit)
		dst = appendConsent(dst, m.narrowing.Consents[i])
	}
	return dst
}

func appendConsent(dst []byte, c *policies.Consent) []byte {
	dst = codec.AppendNumbers(dst, codec.Bit(c.Reserved))
	return appendPurposes(dst, c.Allow, c.Prohibit, c.Shielded)
}

func appendPurposes(dst []byte, lists ...[]policies.Purpose) []byte {
	for _, list := range lists {
		dst = codec.AppendNumbers(dst, uint64(len(list)))
		for _, purpose := range list {
			dst = codec.AppendText(dst, purpose)
		}
	}
	return dst
}

// Peek reads the start of what Encode wrote.
func Peek(d *codec.Decoder) (g Glimpse) {
	_, _, g.Expires = d.Number(), d.Number(), int64(d.Number())
	_, _, _ = d.Number(), d.Number(), d.Number()
	g.Topic = string(d.Text())
	return g
}

// ConsentCache lets decoded messages share one Consent if they were published under the same restrictions.
type ConsentCache map[string]*policies.Consent

// Decode reads what Encode wrote. The result is of no use if d has an error afterwards.
func Decode(d *codec.Decoder, cache ConsentCache) *Message {
	m := &Message{
		qos:           byte(d.Number()),
		retain:        d.Bool(),
		expires:       int64(d.Number()),
		revision:      d.Number(),
		stamp:         d.Number(),
		propertyBytes: int32(d.Number()),
		topic:         string(d.Text()),
		origin:        Origin(d.Text()),
		data:          bytes.Clone(d.Text()),
	}
	m.published = unixMicrosOf(m.stamp)
	encoded := d.Text()
	m.consent = cache[string(encoded)]
	if m.consent == nil {
		inner := codec.Decoder{Data: encoded}
		m.consent = decodeConsent(&inner)
		cache[string(encoded)] = m.consent
		d.Err = errors.Join(d.Err, inner.Err)
	}
	for range d.Count() {
		if m.narrowing == nil {
			m.narrowing = &Narrowing{}
		}
		terms := policies.Terms{Allow: decodePurposes(d), Prohibit: decodePurposes(d)}
		m.narrowing.Terms = append(m.narrowing.Terms, terms)
		m.narrowing.Consents = append(m.narrowing.Consents, decodeConsent(d))
	}
	if m.qos > 2 || m.propertyBytes < 0 || int(m.propertyBytes) > len(m.data) {
		d.Err = codec.ErrDamaged
	}
	return m
}

func decodeConsent(d *codec.Decoder) *policies.Consent {
	return &policies.Consent{
		Reserved: d.Bool(), Allow: decodePurposes(d), Prohibit: decodePurposes(d), Shielded: decodePurposes(d),
	}
}

func decodePurposes(d *codec.Decoder) (list []policies.Purpose) {
	for range d.Count() {
		list = append(list, policies.Purpose(d.Text()))
	}
	return list
}
