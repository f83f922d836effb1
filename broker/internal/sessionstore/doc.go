// Package sessionstore defines the records in broker.db, and writes and reads them. It knows no live session.
//
// A write returns a journal.Ticket at once. The record is safe from a crash once that ticket is durable.
//
// The file has the tables below. Numbers in keys take 8 bytes and are big-endian. Names in keys are hashed, because a
// name can be longer than a key may be.
//
//	table  key                                       value
//	s      session number                            Session, as JSON
//	f      session number, hash of group and filter  Subscription, as JSON
//	q      session number, sequence number           Entry, see Entry.Encode
//	m      message id                                a queued message, see message.Message.Encode
//	r      hash of topic                             a retained message
//	i      session number, packet id                 one unused byte: a QoS 2 PUBLISH awaits its PUBREL
//	h      backlog id                                a backlog's owner, size and chunk numbers, as JSON
//	b      backlog id, chunk number                  a run of queued messages, see package backlog
//
// A node of a cluster has four more:
//
//	n      "node"                                    Node, as JSON
//	l      hash of node name, sequence number        LinkItem: node name, topic, data
//	w      another node's store id                   the last sequence number received from it
//	g      another node's name                       its store id when it was sent the retained messages
package sessionstore
