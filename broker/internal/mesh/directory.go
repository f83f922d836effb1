package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// Directory is a JetStream key-value bucket in which each node keeps its own
// entries and watches everyone else's.
type Directory struct {
	mesh *Mesh
	// changed is told of the others' entries, by one goroutine at a time; a nil value is a removal.
	changed func(node, name string, value []byte)
	// check is given this node's entries as they are stored. While it returns an error, none is overwritten.
	check  func(name string, value []byte) error
	wake   chan struct{}
	others map[string][]byte // by key; belongs to the watching goroutine

	mu       sync.Mutex        // guards the fields below
	own      map[string][]byte // by name
	dirty    map[string]bool   // names whose entry in the bucket may differ from own
	edits    uint64            // counts changes to own
	written  uint64            // the edits that are in the bucket
	lastPut  uint64            // the bucket's revision after them
	seen     uint64            // the revision that changed has been told up to
	synced   bool
	progress chan struct{} // closed, and replaced, when one of the above moves
}

// NewDirectory returns a Directory that takes entries at once, and shares them after Watch.
func (m *Mesh) NewDirectory(
	changed func(node, name string, value []byte), check func(name string, value []byte) error,
) *Directory {
	return &Directory{
		mesh: m, changed: changed, check: check, wake: make(chan struct{}, 1), progress: make(chan struct{}),
		others: map[string][]byte{}, own: map[string][]byte{}, dirty: map[string]bool{},
	}
}

// Set changes one of this node's entries, in the background; a nil value removes it.
func (d *Directory) Set(name string, value []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.own[name] = value
	if value == nil {
		delete(d.own, name)
	}
	d.dirty[name] = true
	d.edited()
}

func (d *Directory) edited() {
	d.edits++
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

// Flush waits until this node's entries are in the bucket, and returns a revision that has them.
func (d *Directory) Flush(ctx context.Context) (revision uint64, err error) {
	d.mu.Lock()
	edits := d.edits
	d.mu.Unlock()
	err = d.until(ctx, func() bool {
		revision = d.lastPut
		return d.synced && d.written >= edits
	})
	return revision, err
}

// Await waits until this node has seen the bucket up to revision.
func (d *Directory) Await(ctx context.Context, revision uint64) error {
	return d.until(ctx, func() bool { return d.synced && d.seen >= revision })
}

func (d *Directory) until(ctx context.Context, done func() bool) error {
	for {
		d.mu.Lock()
		reached, progress := done(), d.progress
		d.mu.Unlock()
		if reached {
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (d *Directory) advance(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	close(d.progress)
	d.progress = make(chan struct{})
}

func (d *Directory) bucket(ctx context.Context) (jetstream.KeyValue, error) {
	m := d.mesh
	bucket, err := m.js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{
		Bucket: "telos-" + m.Cluster, Replicas: m.Replicas,
	})
	if err != nil {
		return nil, fmt.Errorf("cannot open the cluster's directory; is JetStream on (nats-server -js)? %w", err)
	}
	return bucket, nil
}

// lineageKey is under a name that no node can have.
const lineageKey = "=.lineage"

// Enter makes sure that the bucket is this cluster's, and reads one of this node's entries from it; that is nil if
// there is none. It tries for a while: nodes that start together get in each other's way, and NATS may be electing a
// leader at any step.
func (d *Directory) Enter(ctx context.Context, name string) ([]byte, error) {
	const patience, oneTry = 30 * time.Second, 5 * time.Second
	for start := time.Now(); ; time.Sleep(retryPause) {
		brief, cancel := context.WithTimeout(ctx, oneTry)
		entry, err := d.enter(brief, name)
		cancel()
		final := errors.Is(err, jetstream.ErrJetStreamNotEnabled) || errors.Is(err, errOtherDatabase)
		if err == nil || final || ctx.Err() != nil || time.Since(start) > patience {
			return entry, err
		}
	}
}

var errOtherDatabase = errors.New("belongs to another database; check --db, or choose another name with --cluster")

func (d *Directory) enter(ctx context.Context, name string) ([]byte, error) {
	bucket, err := d.bucket(ctx)
	if err != nil {
		return nil, err
	}
	_, err = bucket.Create(ctx, lineageKey, []byte(d.mesh.Lineage))
	if err != nil {
		first, unread := bucket.Get(ctx, lineageKey)
		if unread != nil {
			return nil, fmt.Errorf("cannot write to the cluster's directory: %w", err)
		}
		if string(first.Value()) != d.mesh.Lineage {
			return nil, fmt.Errorf("the cluster %q on this NATS %w", d.mesh.Cluster, errOtherDatabase)
		}
	}
	entry, err := bucket.Get(ctx, d.mesh.Node+"."+name)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return entry.Value(), nil
}

// Replace leaves another node, which must not be running, with one entry alone.
func (d *Directory) Replace(ctx context.Context, node, name string, value []byte) error {
	bucket, err := d.bucket(ctx)
	if err != nil {
		return err
	}
	keys, err := bucket.ListKeysFiltered(ctx, node+".*")
	if err != nil {
		return err
	}
	changes := map[string][]byte{}
	for key := range keys.Keys() {
		changes[strings.TrimPrefix(key, node+".")] = nil
	}
	changes[name] = value
	revision, err := write(ctx, bucket, node, changes)
	if err != nil {
		return err
	}
	return d.Await(ctx, revision)
}

// Watch keeps the bucket and this node in step until the Mesh closes.
func (d *Directory) Watch() {
	d.mesh.follow("the directory", func(ctx context.Context) error {
		defer d.advance(func() { d.synced = false })
		bucket, revision, err := d.open(ctx)
		if err != nil {
			return err
		}
		workers, ctx := errgroup.WithContext(ctx)
		watcher, err := bucket.WatchAll(ctx)
		if err != nil {
			return err
		}
		if err := d.load(ctx, watcher, revision); err != nil {
			return err
		}
		workers.Go(func() error { return d.share(ctx, bucket) })
		workers.Go(func() error { return each(ctx, watcher, d.apply) })
		return workers.Wait()
	})
}

// open also returns the bucket's revision. The entries cannot tell that if the latest of them have been purged.
func (d *Directory) open(ctx context.Context) (jetstream.KeyValue, uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	bucket, err := d.bucket(ctx)
	if err != nil {
		return nil, 0, err
	}
	stream, err := d.mesh.js.Stream(ctx, "KV_"+bucket.Bucket())
	if err != nil {
		return nil, 0, err
	}
	return bucket, stream.CachedInfo().State.LastSeq, nil
}

// each visits updates until visit says to stop. A nil entry ends those that were there at first.
func each(ctx context.Context, watcher jetstream.KeyWatcher, visit func(jetstream.KeyValueEntry) bool) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case entry, open := <-watcher.Updates():
			if !open {
				return errors.New("the watch has ended")
			}
			if !visit(entry) {
				return nil
			}
		}
	}
}

func valueOf(entry jetstream.KeyValueEntry) []byte {
	if entry.Operation() != jetstream.KeyValuePut {
		return nil
	}
	return entry.Value()
}

// load reads the whole bucket, and works out what has changed on either side since it was last watched.
func (d *Directory) load(ctx context.Context, watcher jetstream.KeyWatcher, revision uint64) error {
	found := map[string][]byte{}
	err := each(ctx, watcher, func(entry jetstream.KeyValueEntry) bool {
		if entry != nil {
			found[entry.Key()], revision = valueOf(entry), max(revision, entry.Revision())
		}
		return entry != nil
	})
	if err != nil {
		return err
	}
	for key := range d.others {
		d.tell(key, found[key])
	}
	stored := map[string][]byte{}
	for key, value := range found {
		if name, own := strings.CutPrefix(key, d.mesh.Node+"."); own {
			if err := d.check(name, value); err != nil {
				return err
			}
			stored[name] = value
		} else {
			d.tell(key, value)
		}
	}
	d.advance(func() {
		clear(d.dirty)
		for _, side := range []map[string][]byte{stored, d.own} {
			for name := range side {
				if !bytes.Equal(stored[name], d.own[name]) {
					d.dirty[name] = true
				}
			}
		}
		d.seen, d.lastPut, d.synced = revision, revision, true
		d.edited()
	})
	return nil
}

func (d *Directory) apply(entry jetstream.KeyValueEntry) bool {
	if entry != nil {
		d.tell(entry.Key(), valueOf(entry))
		d.advance(func() { d.seen = entry.Revision() })
	}
	return true
}

func (d *Directory) tell(key string, value []byte) {
	node, name, _ := strings.Cut(key, ".")
	if node == d.mesh.Node || key == lineageKey || bytes.Equal(d.others[key], value) {
		return
	}
	d.others[key] = value
	if value == nil {
		delete(d.others, key)
	}
	d.changed(node, name, value)
}

// share writes this node's entries as they change. After an error, load finds what was not written.
func (d *Directory) share(ctx context.Context, bucket jetstream.KeyValue) error {
	const keepRemovals = 10 * time.Minute // a watcher that is further behind has reconnected, and loads afresh
	tidy := time.NewTicker(keepRemovals)
	defer tidy.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-tidy.C:
			d.mesh.workers.Go(func() { _ = bucket.PurgeDeletes(ctx, jetstream.DeleteMarkersOlderThan(keepRemovals)) })
		case <-d.wake:
		}
		d.mu.Lock()
		changes, edits := make(map[string][]byte, len(d.dirty)), d.edits
		for name := range d.dirty {
			changes[name] = d.own[name]
		}
		d.dirty = map[string]bool{}
		d.mu.Unlock()
		revision, err := write(ctx, bucket, d.mesh.Node, changes)
		if err != nil {
			return err
		}
		d.advance(func() { d.written, d.lastPut = edits, max(d.lastPut, revision) })
	}
}

// write returns the highest revision among the entries that it put.
func write(ctx context.Context, bucket jetstream.KeyValue, node string, changes map[string][]byte) (uint64, error) {
	const parallel = 64
	var (
		mu      sync.Mutex // guards highest
		highest uint64
	)
	writers, ctx := errgroup.WithContext(ctx)
	writers.SetLimit(parallel)
	for name, value := range changes {
		writers.Go(func() error {
			if value == nil {
				return bucket.Delete(ctx, node+"."+name)
			}
			revision, err := bucket.Put(ctx, node+"."+name, value)
			mu.Lock()
			defer mu.Unlock()
			highest = max(highest, revision)
			return err
		})
	}
	err := writers.Wait()
	return highest, err
}
