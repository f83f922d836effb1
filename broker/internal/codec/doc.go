// Package codec writes and reads the broker's binary records, on disk and between nodes.
//
// Messages are written far too often for JSON. A record is a run of numbers and texts. A number is an unsigned
// varint. A text is its length as a number, followed by its bytes.
package codec
