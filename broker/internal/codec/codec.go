package codec

import (
	"encoding/binary"
	"encoding/json"
	"errors"
)

// ErrDamaged says that a record is cut short or holds a value that cannot be.
var ErrDamaged = errors.New("a record is damaged")

// AppendNumbers appends each of numbers.
func AppendNumbers(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// AppendText appends text with its length.
func AppendText[S ~string | ~[]byte](dst []byte, text S) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))), text...)
}

// Bit returns the number that stands for a boolean.
func Bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// MustJSON encodes a record that is made of strings and numbers, and so cannot fail to encode.
func MustJSON(record any) []byte {
	data, err := json.Marshal(record)
	if err != nil {
		panic(err)
	}
	return data
}

// Decoder reads a record. After the first fault it returns zeros, so the caller checks Err once, at the end.
type Decoder struct {
	Data []byte // what has not been read yet
	Err  error
}

// Number reads a number.
func (d *Decoder) Number() uint64 {
	n, size := binary.Uvarint(d.Data)
	if size <= 0 {
		d.Data, d.Err = nil, ErrDamaged
		return 0
	}
	d.Data = d.Data[size:]
	return n
}

// Bool reads what Bit returned.
func (d *Decoder) Bool() bool { return d.Number() != 0 }

// Count reads the length of a list. Each element takes at least a byte, so a damaged length cannot be huge.
func (d *Decoder) Count() int {
	n := d.Number()
	if n > uint64(len(d.Data)) {
		d.Data, d.Err = nil, ErrDamaged
		return 0
	}
	return int(n)
}

// Text reads a text. The result points into the record.
func (d *Decoder) Text() []byte {
	n := d.Count()
	text := d.Data[:n]
	d.Data = d.Data[n:]
	return text
}
