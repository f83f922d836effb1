package wire

import (
	"bytes"
	"encoding/binary"
	"unicode/utf8"
)

// Frame reads the fixed header at the start of data. It returns the sizes of
// that header and of the whole packet, or zeros if the header is incomplete.
func Frame(data []byte) (header, total int, err *Error) {
	if len(data) < 2 {
		return 0, 0, nil
	}
	length, n := varint(data[1:])
	switch {
	case n > 0:
		return 1 + n, 1 + n + length, nil
	case len(data) > 4:
		return 0, 0, Errorf(Malformed, "the remaining length takes more than four bytes")
	}
	return 0, 0, nil
}

// varint reads a variable byte integer; n is 0 if it is cut short or too long.
func varint(data []byte) (value, n int) {
	for i := 0; i < len(data) && i < 4; i++ {
		value |= int(data[i]&0x7F) << (7 * i)
		if data[i] < 0x80 {
			return value, i + 1
		}
	}
	return 0, 0
}

// appendVarint appends a variable byte integer, which MQTT encodes as package binary does.
func appendVarint(dst []byte, value int) []byte { return binary.AppendUvarint(dst, uint64(value)) }

func varintSize(value int) int {
	size := 1
	for ; value >= 0x80; value >>= 7 {
		size++
	}
	return size
}

// cutField splits off a field that is prefixed with its two-byte length.
func cutField(data []byte) (field, rest []byte, ok bool) {
	if len(data) < 2 {
		return nil, nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(data))
	if len(data) < end {
		return nil, nil, false
	}
	return data[2:end], data[end:], true
}

func appendField[S ~string | ~[]byte](dst []byte, field S) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(field))), field...)
}

// ValidText reports whether data is a string as MQTT allows it.
func ValidText(data []byte) bool { return utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 }
