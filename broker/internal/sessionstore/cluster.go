package sessionstore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"hash/fnv"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
)

// Node says who a node of a cluster is. The node keeps it on its own disk, and in the cluster's directory.
type Node struct {
	Name string `json:"name"`
	// Store is a random id. It tells a node that comes back from a new one that has taken the old name.
	Store string `json:"store"`
	// Boot rises with each start, and is the high part of the sequence numbers on links.
	Boot    uint64 `json:"boot"`
	Passive bool   `json:"passive,omitempty"` // it has no clients
	Removed bool   `json:"removed,omitempty"`
}

// LinkItem is a message or a call that waits to be sent to another node.
type LinkItem struct {
	Node  string
	Seq   uint64
	Topic string // empty for a call
	Data  []byte
}

// Links is what a node has stored about its links to the others.
type Links struct {
	RetainedSent map[string]string // by node: its store id when it was sent the retained messages
	LastReceived map[string]uint64 // by store id: the last sequence number received
	Waiting      []LinkItem        // in order for each node
}

// NodeHash returns the number that stands for a node's name in keys and stamps.
func NodeHash(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // writing to a hash never fails
	return h.Sum64()
}

// LoadNode reads this node's record into node. It leaves node as it is if there is none.
func (st *Store) LoadNode(node *Node) error {
	return st.Each(tableNode, func(_, value []byte) error { return json.Unmarshal(value, node) })
}

// PutNode stores this node's record.
func (st *Store) PutNode(node Node) journal.Ticket {
	return st.Put(tableNode, []byte("node"), codec.MustJSON(node))
}

// LoadLinks reads the state of all links.
func (st *Store) LoadLinks() (Links, error) {
	links := Links{RetainedSent: map[string]string{}, LastReceived: map[string]uint64{}}
	err := st.readTables([]tableReader{
		{tableRetainedSent, 0, func(key, value []byte) error {
			links.RetainedSent[string(key)] = string(value)
			return nil
		}},
		{tableLastReceived, 0, func(key, value []byte) error {
			d := codec.Decoder{Data: value}
			links.LastReceived[string(key)] = d.Number()
			return d.Err
		}},
		{tableLinks, 16, func(key, value []byte) error {
			d := codec.Decoder{Data: value}
			item := LinkItem{Node: string(d.Text()), Seq: binary.BigEndian.Uint64(key[8:]), Topic: string(d.Text())}
			if d.Err != nil || len(key) != 16 {
				return codec.ErrDamaged
			}
			item.Data = bytes.Clone(d.Data)
			links.Waiting = append(links.Waiting, item)
			return nil
		}},
	})
	return links, err
}

// PutLinkItem stores an item until RemoveLinkItem.
func (st *Store) PutLinkItem(item LinkItem) journal.Ticket {
	value := make([]byte, 0, len(item.Data)+len(item.Topic)+80)
	value = codec.AppendText(codec.AppendText(value, item.Node), item.Topic)
	return st.Put(tableLinks, keyOf(NodeHash(item.Node), item.Seq), append(value, item.Data...))
}

// RemoveLinkItem removes an item that has been sent or dropped.
func (st *Store) RemoveLinkItem(node string, seq uint64) journal.Ticket {
	return st.Delete(tableLinks, keyOf(NodeHash(node), seq))
}

// PutLastReceived stores how far the link from another node has been read.
func (st *Store) PutLastReceived(storeID string, seq uint64) journal.Ticket {
	return st.Put(tableLastReceived, []byte(storeID), codec.AppendNumbers(nil, seq))
}

// PutRetainedSent stores that a node has been sent all retained messages.
func (st *Store) PutRetainedSent(node, storeID string) {
	st.Put(tableRetainedSent, []byte(node), []byte(storeID))
}

// RemoveRetainedSent undoes PutRetainedSent.
func (st *Store) RemoveRetainedSent(node string) { st.Delete(tableRetainedSent, []byte(node)) }
