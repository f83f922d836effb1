// Package varint writes and reads runs of varints and of strings that a varint length precedes.
package varint

import "encoding/binary"

// Append appends numbers.
func Append(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// AppendBool appends 1 or 0.
func AppendBool(dst []byte, set bool) []byte {
	if set {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// AppendText appends text after its length.
func AppendText[S ~string | ~[]byte](dst []byte, text S) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))), text...)
}

// Reader takes values from the front of Data. After the first fault it gives zeros, and Failed is set.
type Reader struct {
	Data   []byte
	Failed bool
}

// Fail gives up on the rest.
func (r *Reader) Fail() { r.Data, r.Failed = nil, true }

// Uint reads an unsigned number.
func (r *Reader) Uint() uint64 {
	if len(r.Data) > 0 && r.Data[0] < 0x80 {
		n := r.Data[0]
		r.Data = r.Data[1:]
		return uint64(n)
	}
	n, size := binary.Uvarint(r.Data)
	if size <= 0 {
		r.Fail()
		return 0
	}
	r.Data = r.Data[size:]
	return n
}

// Int reads what binary.AppendVarint wrote.
func (r *Reader) Int() int64 {
	n := r.Uint()
	return int64(n>>1) ^ -int64(n&1)
}

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.Uint() != 0 }

// Count reads a number of things that each take at least a byte of what is left.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.Data)) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Below reads a place in a list of the given length.
func (r *Reader) Below(length int) int {
	n := r.Uint()
	if n >= uint64(length) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Bytes reads what AppendText wrote, without copying it.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	text := r.Data[:n:n]
	r.Data = r.Data[n:]
	return text
}

// String is Bytes with a copy.
func (r *Reader) String() string { return string(r.Bytes()) }
