package mqtttest

import "encoding/binary"

// Frame puts a fixed header that starts with first before body.
func Frame(first byte, body []byte) []byte {
	return append(binary.AppendUvarint([]byte{first}, uint64(len(body))), body...)
}

// Encode returns p as it goes on the wire, legal or not.
func (p Packet) Encode(v Version) []byte {
	first, id := byte(p.Type)<<4, binary.BigEndian.AppendUint16(nil, p.ID)
	if p.Type == Pubrel || p.Type == Subscribe || p.Type == Unsubscribe {
		first |= 2
	}
	var body []byte
	switch p.Type {
	case Publish:
		first |= bit(p.Dup, 3) | p.QoS<<1 | bit(p.Retain, 0)
		body = appendText(nil, p.Topic)
		if p.QoS > 0 {
			body = append(body, id...)
		}
		body = append(appendProps(body, v, p.Props), p.Payload...)
	case Subscribe, Unsubscribe:
		body = appendProps(id, v, p.Props)
		for _, f := range p.Filters {
			body = appendText(body, f.Filter)
			if p.Type == Subscribe {
				body = append(body, f.QoS|bit(f.NoLocal, 2)|bit(f.RetainAsPublished, 3)|f.RetainHandling<<4)
			}
		}
	case Puback, Pubrec, Pubrel, Pubcomp:
		body = p.appendReason(id, v)
	case Disconnect, Auth:
		body = p.appendReason(nil, v)
	}
	return Frame(first, body)
}

// appendReason uses the shortest form that MQTT 5 allows.
func (p Packet) appendReason(b []byte, v Version) []byte {
	switch {
	case v != V5 || p.Code == 0 && len(p.Props) == 0:
		return b
	case len(p.Props) == 0:
		return append(b, p.Code)
	}
	return appendProps(append(b, p.Code), v, p.Props)
}

// Encode returns the CONNECT packet that o describes.
func (o Options) Encode() []byte {
	v, name, props := o.version(), "MQTT", o.Props
	if v == V31 {
		name = "MQIsdp"
	}
	if o.Persistent && !props.Has(SessionExpiry) {
		props = append(Props{Int(SessionExpiry, 3600)}, props...)
	}
	flags := bit(!o.Persistent || o.CleanStart, 1) | bit(o.Password != "", 6) | bit(o.Username != "", 7)
	if o.Will != nil {
		flags |= 1<<2 | o.Will.QoS<<3 | bit(o.Will.Retain, 5)
	}
	b := append(appendText(nil, name), byte(v), flags)
	b = appendProps(binary.BigEndian.AppendUint16(b, o.KeepAlive), v, props)
	b = appendText(b, o.ID)
	if o.Will != nil {
		b = appendText(appendText(appendProps(b, v, o.Will.Props), o.Will.Topic), o.Will.Payload)
	}
	for _, credential := range []string{o.Username, o.Password} {
		if credential != "" {
			b = appendText(b, credential)
		}
	}
	return Frame(byte(Connect)<<4, b)
}

func appendProps(b []byte, v Version, props Props) []byte {
	if v != V5 {
		return b
	}
	var all []byte
	for _, p := range props {
		all = append(all, byte(p.ID))
		switch s := shapes[p.ID]; s {
		case varint:
			all = binary.AppendUvarint(all, uint64(p.Int))
		case text, binaryData:
			all = appendText(all, p.Text)
		case textPair:
			all = appendText(appendText(all, p.Key), p.Text)
		default:
			all = append(all, binary.BigEndian.AppendUint32(nil, p.Int)[4-s:]...)
		}
	}
	return append(binary.AppendUvarint(b, uint64(len(all))), all...)
}

func appendText(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

func bit(on bool, position int) byte {
	if on {
		return 1 << position
	}
	return 0
}
