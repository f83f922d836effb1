package journal

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
)

// An encrypted value is a salt, a counter, and the AES-256-GCM ciphertext with its tag. Each start draws a new salt,
// and derives the AES key from it and the operator's key. The counter is the nonce, so none is used twice however many
// values are written, not even after a backup is restored. The tag also covers the value's table and key.
const (
	saltBytes    = 16
	counterBytes = 8
)

// KeyBytes is the length of a key.
const KeyBytes = 32

// ErrUndecryptable says that a value fails its check under the right key.
var ErrUndecryptable = errors.New("a record cannot be decrypted, so the file is damaged or has been changed")

// encryption encrypts and decrypts under one key. A nil encryption leaves values as they are.
type encryption struct {
	key    []byte
	salt   [saltBytes]byte
	sealer cipher.AEAD
	sealed uint64   // only the one goroutine that writes the file uses it
	bySalt sync.Map // of cipher.AEAD
}

func newEncryption(key []byte) (*encryption, error) {
	if key == nil {
		return nil, nil
	}
	if len(key) != KeyBytes {
		return nil, fmt.Errorf("a storage key has %d bytes, and this one has %d", KeyBytes, len(key))
	}
	e := &encryption{key: bytes.Clone(key)}
	_, _ = rand.Read(e.salt[:]) // it never fails
	e.sealer = e.cipherFor(e.salt)
	return e, nil
}

func (e *encryption) derive(salt []byte, use string) []byte {
	derived, _ := hkdf.Key(sha256.New, e.key, salt, "telos broker.db "+use, KeyBytes) // the length is valid
	return derived
}

// fingerprint tells keys apart, and gives nothing away about them. It is nil without a key.
func (e *encryption) fingerprint() []byte {
	if e == nil {
		return nil
	}
	return e.derive(nil, "fingerprint")
}

func (e *encryption) cipherFor(salt [saltBytes]byte) cipher.AEAD {
	known, ok := e.bySalt.Load(salt)
	if !ok {
		block, _ := aes.NewCipher(e.derive(salt[:], "values")) // neither fails for a key of this length
		known, _ = cipher.NewGCM(block)
		e.bySalt.Store(salt, known)
	}
	return known.(cipher.AEAD)
}

// encrypt returns what is stored for value. name is the table followed by the key.
func (e *encryption) encrypt(name, value []byte) []byte {
	if e == nil {
		return value
	}
	e.sealed++
	stored := make([]byte, 0, saltBytes+counterBytes+len(value)+e.sealer.Overhead())
	stored = binary.BigEndian.AppendUint64(append(stored, e.salt[:]...), e.sealed)
	return e.sealer.Seal(stored, nonceOf(stored, e.sealer), value, name)
}

// nonceOf returns the counter, with as much of the salt before it as a nonce needs.
func nonceOf(stored []byte, c cipher.AEAD) []byte {
	return stored[saltBytes+counterBytes-c.NonceSize() : saltBytes+counterBytes]
}

// decrypt undoes encrypt.
func (e *encryption) decrypt(name, stored []byte) ([]byte, error) {
	if e == nil {
		return stored, nil
	}
	if len(stored) < saltBytes+counterBytes {
		return nil, ErrUndecryptable
	}
	c := e.cipherFor([saltBytes]byte(stored))
	value, err := c.Open([]byte{}, nonceOf(stored, c), stored[saltBytes+counterBytes:], name)
	if err != nil {
		return nil, ErrUndecryptable
	}
	return value, nil
}
