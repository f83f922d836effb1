package backup

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// The data of the blocks is a gzip stream of records: a kind, a length as a uvarint, and a body.
const (
	kindManifest = 'M' // JSON; the first record
	kindTable    = 'T' // the name of the table that the rows after it belong to
	kindRow      = 'R' // values in the order of the manifest's columns
	kindFile     = 'F' // the name of the file that the data after it belongs to
	kindData     = 'D'

	mostRecordBytes = 256 << 20 // of a row or data
	mostNameBytes   = 1 << 20   // of the manifest or a name
)

// Each value of a row follows its type.
const (
	typeNull    = '0'
	typeInteger = 'i' // a varint
	typeText    = 't' // a length as a uvarint, then the bytes
	typeBytes   = 'b' // likewise
)

type recordWriter struct {
	blocks   *blockWriter
	buffered *bufio.Writer
	zipped   *gzip.Writer
	scratch  []byte
}

func newRecordWriter(w io.Writer, m manifest) (*recordWriter, error) {
	blocks, err := newBlockWriter(w)
	if err != nil {
		return nil, err
	}
	r := &recordWriter{blocks: blocks, buffered: bufio.NewWriterSize(blocks, blockSize)}
	r.zipped, _ = gzip.NewWriterLevel(r.buffered, gzip.BestSpeed) // the level is valid
	body, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	return r, r.record(kindManifest, body)
}

func (r *recordWriter) record(kind byte, body []byte) error {
	if len(body) > mostRecordBytes {
		return fmt.Errorf("a row has %d bytes, and a backup holds at most %d in one", len(body), mostRecordBytes)
	}
	_, err := r.zipped.Write(binary.AppendUvarint([]byte{kind}, uint64(len(body))))
	if err == nil {
		_, err = r.zipped.Write(body)
	}
	return err
}

func (r *recordWriter) row(values []any) error {
	body := r.scratch[:0]
	for _, value := range values {
		switch v := value.(type) {
		case nil:
			body = append(body, typeNull)
		case int64:
			body = binary.AppendVarint(append(body, typeInteger), v)
		case string:
			body = append(binary.AppendUvarint(append(body, typeText), uint64(len(v))), v...)
		case []byte:
			body = append(binary.AppendUvarint(append(body, typeBytes), uint64(len(v))), v...)
		default:
			return fmt.Errorf("a backup cannot hold a value of type %T", value)
		}
	}
	r.scratch = body
	return r.record(kindRow, body)
}

// Write adds data to the file that was named last.
func (r *recordWriter) Write(data []byte) (int, error) { return len(data), r.record(kindData, data) }

// finish marks the backup as whole.
func (r *recordWriter) finish() error {
	if err := errors.Join(r.zipped.Close(), r.buffered.Flush()); err != nil {
		return err
	}
	return r.blocks.block(nil)
}

type recordReader struct {
	blocks *blockReader
	in     *bufio.Reader
	body   bytes.Buffer
}

func newRecordReader(from io.Reader) (r *recordReader, m manifest, err error) {
	r = &recordReader{}
	r.blocks, err = newBlockReader(from)
	if err != nil {
		return nil, m, err
	}
	unzipped, err := gzip.NewReader(r.blocks)
	if err != nil {
		return nil, m, r.explain(err)
	}
	r.in = bufio.NewReaderSize(unzipped, 64<<10)
	kind, body, err := r.next()
	if errors.Is(err, io.EOF) ||
		err == nil && (kind != kindManifest || json.Unmarshal(body, &m) != nil || m.Schema < 1) {
		err = damaged("it has no manifest")
	}
	return r, m, err
}

// next returns io.EOF only at the end of a whole backup. The body is valid until the next call.
func (r *recordReader) next() (kind byte, body []byte, err error) {
	kind, err = r.in.ReadByte()
	if errors.Is(err, io.EOF) && errors.Is(r.blocks.err, io.EOF) {
		return 0, nil, io.EOF
	} else if err != nil {
		return 0, nil, r.explain(err)
	}
	size, err := binary.ReadUvarint(r.in)
	if err == nil && (size > mostRecordBytes || size > mostNameBytes && kind != kindRow && kind != kindData) {
		return 0, nil, damaged("a record has an impossible length")
	}
	r.body.Reset()
	if err == nil {
		_, err = io.CopyN(&r.body, r.in, int64(size))
	}
	if err != nil {
		return 0, nil, r.explain(err)
	}
	return kind, r.body.Bytes(), nil
}

// explain prefers the fault in the blocks to what the decompressor made of it.
func (r *recordReader) explain(err error) error {
	if cause := r.blocks.err; cause != nil && !errors.Is(cause, io.EOF) {
		return cause
	}
	return damaged("its records cannot be read (%s)", err.Error())
}

// parseRow returns the values of a row, or false if it does not hold just so many.
func parseRow(body []byte, columns int) ([]any, bool) {
	values := make([]any, 0, columns)
	for len(body) > 0 && len(values) < columns {
		var value any
		kind, rest, used := body[0], body[1:], 0
		switch kind {
		case typeNull:
		case typeInteger:
			value, used = binary.Varint(rest)
			if used <= 0 {
				return nil, false
			}
		case typeText, typeBytes:
			size, n := binary.Uvarint(rest)
			if n <= 0 || size > uint64(len(rest)-n) {
				return nil, false
			}
			used = n + int(size)
			if kind == typeText {
				value = string(rest[n:used])
			} else {
				value = bytes.Clone(rest[n:used])
			}
		default:
			return nil, false
		}
		values, body = append(values, value), rest[used:]
	}
	return values, len(body) == 0 && len(values) == columns
}
