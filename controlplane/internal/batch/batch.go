// Package batch is the form in which about a second of decisions waits in the data folder, and then in one row of
// the database, until it is sealed into a segment. docs/formats.md has its layout.
package batch

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/varint"
)

// MostUnsorted is the size up to which a batch keeps the order of time, for people who read it. A larger one is in
// the order of its topics, in which it packs better, is searched faster, and merges into a segment.
const MostUnsorted = 4096

const (
	version = 1
	// A page is what a search for one topic has to unpack.
	pageRows, pageBytes = 4096, 1 << 20
	// mostUnpacked is far above what the largest batch holds in one piece.
	mostUnpacked = 256 << 20
)

// What follows a row's flags and first time. Without its flag, each is as in the row before, or the usual.
const (
	hasShape = 1 << iota
	hasRevision
	hasCount
	hasDuration
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	// The options are valid, so neither can fail.
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<17))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(mostUnpacked))
		return d
	})
)

// Encode returns the rows of t, which has at least one, in their order and without their places in the log.
func Encode(t *logged.Table) []byte {
	var (
		earliest, latest = t.Span()
		head             = binary.AppendVarint(binary.AppendVarint(nil, earliest), latest)
		pages            []byte
		w                = pageWriter{earliest: earliest}
	)
	head = varint.Append(head, uint64(len(t.Shapes)))
	for i := range t.Shapes {
		head = t.Shapes[i].Append(head)
	}
	for rows := t.Rows; len(rows) > 0; {
		taken := w.write(t, rows)
		start := len(pages)
		pages = packer().EncodeAll(w.topics, pages)
		middle := len(pages)
		pages = packer().EncodeAll(w.numbers, pages)
		head = varint.Append(head, uint64(taken), uint64(middle-start), uint64(len(pages)-middle))
		head, rows = varint.AppendText(varint.AppendText(head, w.least), w.most), rows[taken:]
	}
	packedHead := packer().EncodeAll(head, nil)
	data := append(make([]byte, 0, len(packedHead)+len(pages)+16), version)
	data = append(varint.AppendText(data, packedHead), pages...)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

// pageWriter keeps topics and numbers apart, since each packs better among its like.
type pageWriter struct {
	earliest        int64
	topics, numbers []byte
	least, most     []byte
}

// write encodes the first of rows as a page, and returns how many that were.
func (w *pageWriter) write(t *logged.Table, rows []logged.Row) (taken int) {
	var (
		before    logged.Row
		lastTopic []byte
		size      int
	)
	w.topics, w.numbers, w.least, w.most = w.topics[:0], w.numbers[:0], t.Topic(&rows[0]), nil
	for ; taken < min(len(rows), pageRows) && size < pageBytes; taken++ {
		r := &rows[taken]
		topic, shared := t.Topic(r), 0
		for shared < min(len(topic), len(lastTopic)) && topic[shared] == lastTopic[shared] {
			shared++
		}
		w.topics = varint.AppendText(binary.AppendUvarint(w.topics, uint64(shared)), topic[shared:])
		if bytes.Compare(topic, w.most) > 0 {
			w.most = topic
		} else if bytes.Compare(topic, w.least) < 0 {
			w.least = topic
		}
		w.writeNumbers(r, &before)
		before, lastTopic, size = *r, topic, size+len(topic)
	}
	return taken
}

func (w *pageWriter) writeNumbers(r, before *logged.Row) {
	flagsAt := len(w.numbers)
	dst := binary.AppendUvarint(append(w.numbers, 0), uint64(r.First-w.earliest))
	if r.Shape != before.Shape {
		dst[flagsAt] |= hasShape
		dst = binary.AppendUvarint(dst, uint64(r.Shape))
	}
	if r.Revision != before.Revision {
		dst[flagsAt] |= hasRevision
		dst = binary.AppendVarint(dst, int64(r.Revision-before.Revision))
	}
	if r.Count != 1 {
		dst[flagsAt] |= hasCount
		dst = binary.AppendUvarint(dst, r.Count)
	}
	if r.Last != r.First {
		dst[flagsAt] |= hasDuration
		dst = binary.AppendVarint(dst, r.Last-r.First)
	}
	w.numbers = dst
}
