package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// A backup is a line of text, then blocks: a length in four bytes, that much
// data, and the SHA-256 of the whole file up to there. An empty block ends it.
// So no byte is used before it is checked, and a cut between blocks shows too.
const (
	firstLine     = "Telos backup, format %d\n"
	formatVersion = 1
	blockSize     = 256 << 10
)

var errCut = errors.New("the backup is cut short")

func damaged(format string, args ...any) error {
	return fmt.Errorf("the backup is damaged: "+format, args...)
}

// blockWriter makes each Write one or more blocks.
type blockWriter struct {
	out io.Writer // feeds sum too
	sum func([]byte) []byte
}

func newBlockWriter(w io.Writer) (*blockWriter, error) {
	hash := sha256.New()
	b := &blockWriter{io.MultiWriter(w, hash), hash.Sum}
	_, err := fmt.Fprintf(b.out, firstLine, formatVersion)
	return b, err
}

func (b *blockWriter) Write(data []byte) (n int, err error) {
	for n < len(data) && err == nil {
		size := min(len(data)-n, blockSize)
		err = b.block(data[n : n+size])
		n += size
	}
	return n, err
}

func (b *blockWriter) block(data []byte) error {
	_, err := b.out.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...))
	if err == nil {
		_, err = b.out.Write(b.sum(nil))
	}
	return err
}

// blockReader yields the data of blocks whose checksums hold.
type blockReader struct {
	in     io.Reader // feeds sum too
	sum    func([]byte) []byte
	offset int64
	buffer []byte
	unread []byte
	err    error
}

func newBlockReader(r io.Reader) (*blockReader, error) {
	hash, buffered := sha256.New(), bufio.NewReader(r)
	line, err := buffered.ReadSlice('\n')
	var version int
	if _, bad := fmt.Sscanf(string(line), firstLine, &version); bad != nil || version < 1 {
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		return nil, errors.New(`this is not a Telos backup: it does not begin with "Telos backup"; if it was ` +
			`compressed or encrypted, undo that first`)
	}
	if version > formatVersion {
		return nil, fmt.Errorf("the backup has format %d and this Telos reads up to %d; use a newer Telos", version,
			formatVersion)
	}
	hash.Write(line)
	return &blockReader{
		in: io.TeeReader(buffered, hash), sum: hash.Sum, offset: int64(len(line)), buffer: make([]byte, blockSize),
	}, nil
}

func (b *blockReader) Read(into []byte) (int, error) {
	if len(b.unread) == 0 && b.err == nil {
		b.unread, b.err = b.next()
	}
	if len(b.unread) == 0 {
		return 0, b.err
	}
	n := copy(into, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

func (b *blockReader) next() ([]byte, error) {
	var (
		length [4]byte
		stored [sha256.Size]byte
	)
	start := b.offset
	if err := b.fill(length[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(length[:])
	if size > blockSize {
		return nil, damaged("the block at byte %d has an impossible length", start)
	}
	if err := b.fill(b.buffer[:size]); err != nil {
		return nil, err
	}
	computed := b.sum(nil)
	if err := b.fill(stored[:]); err != nil {
		return nil, err
	}
	if !bytes.Equal(computed, stored[:]) {
		return nil, damaged("the checksum of the block at byte %d is wrong", start)
	}
	if size > 0 {
		return b.buffer[:size], nil
	}
	if n, _ := io.ReadFull(b.in, length[:1]); n > 0 {
		return nil, damaged("something follows its end at byte %d", b.offset)
	}
	return nil, io.EOF
}

func (b *blockReader) fill(into []byte) error {
	n, err := io.ReadFull(b.in, into)
	b.offset += int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it breaks off after %d bytes", errCut, b.offset)
	}
	return err
}
