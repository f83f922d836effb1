package journal

import (
	"bytes"
	"errors"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// largeValue is the size from which a value gets a bucket of its own. bbolt keeps up to five values in a leaf however
// large they are, and writes the whole leaf again whenever one of them comes or goes.
const largeValue = 16 << 10

// soleKey is the key of a large value inside its bucket.
var soleKey = []byte{0}

// storeValue sets key to stored, or removes it if that is nil.
func storeValue(table *bolt.Bucket, key, stored []byte) (err error) {
	small := stored != nil && len(stored) < largeValue
	if small {
		err = table.Put(key, stored)
	} else {
		err = table.Delete(key)
	}
	wasLarge := errors.Is(err, bolterrors.ErrIncompatibleValue)
	if wasLarge {
		err = table.DeleteBucket(key)
	}
	switch {
	case err != nil || stored == nil || small && !wasLarge:
		return err
	case small:
		return table.Put(key, stored)
	}
	own, err := table.CreateBucket(key)
	if err != nil {
		return err
	}
	return own.Put(soleKey, stored)
}

// storedValue returns what storeValue has stored. found is what the table itself has under key.
func storedValue(table *bolt.Bucket, key, found []byte) []byte {
	if found != nil {
		return found
	}
	own := table.Bucket(key)
	if own == nil {
		return nil
	}
	stored := own.Get(soleKey)
	readAhead(stored)
	return stored
}

func nameOf(table Table, key []byte) []byte { return append([]byte{byte(table)}, key...) }

// eachValue visits a table in key order. The slices are valid only during the call.
func eachValue(tx *bolt.Tx, table Table, e *encryption, visit func(key, value []byte) error) error {
	bucket := tx.Bucket([]byte{byte(table)})
	if bucket == nil {
		return nil
	}
	return bucket.ForEach(func(key, found []byte) error {
		value, err := e.decrypt(nameOf(table, key), storedValue(bucket, key, found))
		if err != nil {
			return err
		}
		return visit(key, value)
	})
}

// Each visits what is on disk in table, in key order. The slices are valid only during the call.
func (j *Journal) Each(table Table, visit func(key, value []byte) error) error {
	return j.view(func(tx *bolt.Tx) error { return eachValue(tx, table, j.encryption, visit) })
}

func (j *Journal) view(read func(*bolt.Tx) error) error {
	j.scrubber.readers.RLock()
	defer j.scrubber.readers.RUnlock()
	return j.db.View(read)
}

// Get returns the value that key was last given, whether that is on disk yet or not. It is nil if there is none. The
// caller must not change it.
func (j *Journal) Get(table Table, key []byte) (value []byte, err error) {
	name := nameOf(table, key)
	j.mu.Lock()
	value, known := j.pending[string(name)]
	if !known {
		value, known = j.writing[string(name)]
	}
	j.mu.Unlock()
	if known {
		return value, nil
	}
	err = j.view(func(tx *bolt.Tx) (err error) {
		bucket := tx.Bucket(name[:1])
		if bucket == nil {
			return nil
		}
		stored := storedValue(bucket, key, bucket.Get(key))
		if j.encryption == nil || stored == nil {
			value = bytes.Clone(stored)
		} else {
			value, err = j.encryption.decrypt(name, stored)
		}
		// Without this, all of a long queue would count as the process's memory once it had been read.
		const mostMapped = 8 << 20
		if j.mapped.Add(int64(len(stored))) > mostMapped {
			j.mapped.Store(0)
			unmapPages(tx)
		}
		return err
	})
	return value, err
}
