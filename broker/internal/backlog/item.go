package backlog

import (
	"encoding/binary"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/policies"
)

const lengthBytes = 4

// Item is one message in a Queue.
type Item struct {
	Message *message.Message
	Entry   sessionstore.Entry
	// Purpose is the one that it was queued for. It only labels a drop, and decides nothing.
	Purpose policies.Purpose
	// Taken is set by a reader, to remove the item from its queue.
	Taken bool
}

func (it *Item) appendTo(chunk []byte) []byte {
	start := len(chunk)
	chunk = append(chunk, make([]byte, lengthBytes)...)
	chunk = codec.AppendText(codec.AppendNumbers(chunk, uint64(it.Message.Size())), it.Purpose)
	chunk = it.Message.Encode(codec.AppendText(chunk, it.Entry.Encode(0)))
	binary.BigEndian.PutUint32(chunk[start:], uint32(len(chunk)-start-lengthBytes))
	return chunk
}

// storedItem is an item as it lies in its chunk, with only as much decoded as a search needs.
type storedItem struct {
	message.Glimpse
	data    []byte // with its length
	size    int
	index   int // among the items that were decoded, or -1
	removed bool
}

// splitChunk appends the items of a chunk.
func splitChunk(items []storedItem, chunk []byte) ([]storedItem, error) {
	for len(chunk) > 0 {
		if len(chunk) < lengthBytes || int(binary.BigEndian.Uint32(chunk)) > len(chunk)-lengthBytes {
			return items, codec.ErrDamaged
		}
		end := lengthBytes + int(binary.BigEndian.Uint32(chunk))
		d := codec.Decoder{Data: chunk[lengthBytes:end]}
		it := storedItem{data: chunk[:end], size: int(d.Number()), index: -1}
		_, _ = d.Text(), d.Text()
		it.Glimpse = message.Peek(&d)
		if d.Err != nil {
			return items, d.Err
		}
		items, chunk = append(items, it), chunk[end:]
	}
	return items, nil
}

// itemDecoder lets the items of one step share what they have in common.
type itemDecoder struct {
	consents  message.ConsentCache
	last      Item
	lastEntry []byte
}

func (x *itemDecoder) decode(stored *storedItem) (Item, error) {
	d := codec.Decoder{Data: stored.data[lengthBytes:]}
	_, purpose, entry := d.Number(), d.Text(), d.Text()
	if string(purpose) != string(x.last.Purpose) {
		x.last.Purpose = policies.Purpose(purpose)
	}
	if x.lastEntry == nil || string(entry) != string(x.lastEntry) {
		_, decoded, err := sessionstore.DecodeEntry(entry)
		if err != nil {
			return Item{}, err
		}
		x.last.Entry, x.lastEntry = decoded, entry
	}
	x.last.Message = message.Decode(&d, x.consents)
	return x.last, d.Err
}
