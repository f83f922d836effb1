package decisionlog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// search calls its function with the rows that a Matcher selects, some at a time, until that returns false.
type search func(*logged.Matcher, func(*logged.Table) bool) error

// Opened is a part whose rows can be read, for as long as the function that was given it runs.
type Opened struct {
	*store.Part
	Marks  segment.Marks
	Search search // in the Matcher's order
	Scan   search // in any order
	file   *file
}

// CheckFile fails unless a segment has every byte that it was sealed with, also those that no search reads.
func (o *Opened) CheckFile() error {
	sum := sha256.New()
	if _, err := io.Copy(sum, io.NewSectionReader(o.file, 0, o.Bytes)); err != nil {
		return err
	}
	if hex.EncodeToString(sum.Sum(nil)) != o.Digest {
		return errOtherDigest
	}
	return nil
}

var errOtherDigest = logged.Damaged("its SHA-256 is not the one that it was sealed with")

// open calls read with the rows of p.
func (l *Log) open(ctx context.Context, p *store.Part, read func(*Opened) error) error {
	if p.Form == store.FormBatch {
		rows, err := l.openBatch(ctx, p)
		if err != nil {
			return err
		}
		return read(&Opened{p, segment.Marks{p.Before, p.End}, rows.Search, rows.Search, nil})
	}
	file := l.fileOf(ctx, p)
	rows, err := segment.Open(file, p.Bytes)
	if err == nil {
		defer rows.Close()
		err = read(Opened{p, rows.Marks, rows.Search, rows.Scan, file}.checked())
	}
	if errors.Is(file.err, errPruned) {
		return nil
	}
	return cmp.Or(file.err, err)
}

// checked refuses to read a file that stands in the place of another.
func (o Opened) checked() *Opened {
	if o.Marks.Before() != o.Before || o.Marks.End() != o.End {
		o.Search = func(*logged.Matcher, func(*logged.Table) bool) error {
			return logged.Damaged("it is not the file that was sealed, and holds other rows or hashes")
		}
		o.Scan, o.Marks = o.Search, segment.Marks{o.Before, o.End}
	}
	return &o
}

func (l *Log) openBatch(ctx context.Context, p *store.Part) (*batch.Reader, error) {
	data, found, err := l.Store.BatchData(ctx, p)
	if !found || err != nil {
		return nil, cmp.Or(err, errMoved)
	}
	rows, err := batch.Open(data, p.Before.Seq+1)
	if err == nil && rows.Rows != p.Rows() {
		err = logged.Damaged("it has %d rows and should have %d", rows.Rows, p.Rows())
	}
	return rows, err
}

var errPruned = errors.New("the segment has been pruned")

// file reads a segment in blocks, from the database or the archive, and keeps them.
type file struct {
	fetch  func(block, count int64) ([]byte, error)
	size   int64
	blocks map[int64][]byte
	err    error // why a read failed, which the Parquet library would take for damage
}

func (l *Log) fileOf(ctx context.Context, p *store.Part) *file {
	current := *p
	return &file{size: p.Bytes, blocks: map[int64][]byte{}, fetch: func(block, count int64) ([]byte, error) {
		return l.readBytes(ctx, &current, block*store.ChunkBytes,
			min(count*store.ChunkBytes, p.Bytes-block*store.ChunkBytes))
	}}
}

func (f *file) ReadAt(into []byte, offset int64) (n int, err error) {
	for n < len(into) && offset >= 0 && offset < f.size {
		number := offset / store.ChunkBytes
		if f.blocks[number] == nil {
			f.err = cmp.Or(f.err, f.load(number))
			if f.err != nil {
				return n, f.err
			}
		}
		copied := copy(into[n:], f.blocks[number][offset%store.ChunkBytes:])
		n, offset = n+copied, offset+int64(copied)
	}
	if n < len(into) {
		err = io.EOF
	}
	return n, err
}

// load reads ahead as many blocks as have been read just before, so that a long run takes few requests.
func (f *file) load(first int64) error {
	const mostAhead = 32
	count := int64(1)
	for count < mostAhead && f.blocks[first-count-1] != nil && f.blocks[first+count] == nil &&
		(first+count)*store.ChunkBytes < f.size {
		count++
	}
	data, err := f.fetch(first, count)
	for number := first; err == nil && len(data) > 0; number++ {
		size := min(len(data), store.ChunkBytes)
		f.blocks[number], data = data[:size], data[size:]
	}
	return err
}

// readBytes returns just size bytes of a segment, from an offset at which a chunk begins. It follows the segment into
// the archive, and notes that in p.
func (l *Log) readBytes(ctx context.Context, p *store.Part, offset, size int64) ([]byte, error) {
	const largest = 1 << 30
	if size <= 0 || p.Bytes > largest {
		return nil, logged.Damaged("it is said to have %d bytes", p.Bytes)
	}
	data, err := l.readWhereListed(ctx, p, offset, size)
	if err != nil && !errors.Is(err, fs.ErrNotExist) || int64(len(data)) == size {
		return data, err
	}
	now, listing := l.Store.Parts(ctx, store.PartQuery{
		After: p.End.Seq - 1, Before: p.End.Seq + 1, Bare: true, Limit: 1,
	})
	switch {
	case listing != nil:
		return nil, listing
	case len(now) == 0:
		return nil, errPruned
	case now[0].Form == store.FormArchived && p.Form == store.FormSealed:
		p.Form, p.Archive = now[0].Form, now[0].Archive
		return l.readBytes(ctx, p, offset, size)
	case err == nil:
		return nil, logged.Damaged("a part of its %d bytes is missing", p.Bytes)
	}
	if err := l.checkArchive(ctx, p); err != nil {
		return nil, err
	}
	return nil, logged.Damaged("it is missing from the archive")
}

func (l *Log) readWhereListed(ctx context.Context, p *store.Part, offset, size int64) ([]byte, error) {
	if p.Form == store.FormSealed {
		return l.Store.Chunks(ctx, p.Digest, offset/store.ChunkBytes, (size+store.ChunkBytes-1)/store.ChunkBytes)
	}
	if l.Archive == nil {
		return nil, l.checkArchive(ctx, p)
	}
	data, err := l.Archive.Read(ctx, p.File(), offset, size)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, l.unreachable(ctx, err)
	}
	return data, err
}

// checkArchive fails unless this node's archive is the one that p went to.
func (l *Log) checkArchive(ctx context.Context, p *store.Part) error {
	if l.Archive == nil {
		return policies.Refuse(policies.Unavailable,
			"%v is in an archive, and this server was started without --audit-archive", p)
	}
	id, err := l.Archive.ID(ctx)
	if err != nil {
		return l.unreachable(ctx, err)
	}
	if id != p.Archive {
		return policies.Refuse(policies.Unavailable,
			"%v is not the archive that has %v, whose file telos-archive says %q; "+
				"check that it is mounted, or copy all of the earlier one there", l.Archive, p, p.Archive)
	}
	return nil
}

func (l *Log) unreachable(ctx context.Context, cause error) error {
	return cmp.Or[error](ctx.Err(),
		policies.Refuse(policies.Unavailable, "the archive %v cannot be used: %v", l.Archive, cause))
}

// File returns all of a segment. It is nil if the segment has been pruned meanwhile.
func (l *Log) File(ctx context.Context, p *store.Part) ([]byte, error) {
	data, err := l.readBytes(ctx, new(*p), 0, p.Bytes)
	switch {
	case errors.Is(err, errPruned):
		return nil, nil
	case err == nil && digestOf(data) != p.Digest:
		return nil, errOtherDigest
	}
	return data, err
}
