package spill

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
)

const bufferBytes = 32 << 10

// run is a file of sorted entries: for each, the length of its key, its Tally and its key. Only the process that wrote
// it reads it, so the format has no version.
type run struct {
	file   *os.File
	named  bool // the system would not remove it while it is open
	level  int  // how many merges its entries have been through
	left   int  // entries to read
	reader *bufio.Reader
	room   []byte
}

func writeRun(dir string, level int, from *merger) (*run, error) {
	file, err := os.CreateTemp(dir, "sorting-*.tmp")
	if err != nil {
		return nil, err
	}
	r := &run{file: file, named: os.Remove(file.Name()) != nil, level: level}
	out := bufio.NewWriterSize(file, bufferBytes)
	for ; len(from.heads) > 0; r.left++ {
		e := from.next()
		data := out.AvailableBuffer()
		for _, n := range [...]uint64{uint64(len(e.Key)), e.Allowed, e.Denied, uint64(e.First), uint64(e.Last)} {
			data = binary.AppendUvarint(data, n)
		}
		_, _ = out.Write(append(data, e.Key...)) // out keeps its first error
	}
	flushed := out.Flush()
	_, rewound := file.Seek(0, io.SeekStart)
	err = errors.Join(from.err, flushed, rewound)
	if err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func sourcesOf(runs []*run) (sources []source) {
	for _, r := range runs {
		r.reader = bufio.NewReaderSize(r.file, bufferBytes)
		sources = append(sources, r)
	}
	return sources
}

func (r *run) read() (e Entry, err error) {
	if r.left == 0 {
		return e, io.EOF
	}
	r.left--
	var n [5]uint64
	for i := 0; i < len(n) && err == nil; i++ {
		n[i], err = binary.ReadUvarint(r.reader)
	}
	if err == nil {
		r.room = append(r.room[:0], make([]byte, n[0])...)
		_, err = io.ReadFull(r.reader, r.room)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // a file that is cut short must not pass for a whole one
	}
	if err != nil {
		return e, fmt.Errorf("reading a temporary file: %w", err)
	}
	return Entry{string(r.room), Tally{n[1], n[2], int64(n[3]), int64(n[4])}}, nil
}

func (r *run) close() {
	_ = r.file.Close() // nothing in it is needed any more
	if r.named {
		_ = os.Remove(r.file.Name())
	}
}
