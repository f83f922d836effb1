// Package backlog keeps long queues of messages in broker.db, and none of their messages in memory.
//
// A Queue belongs to a persistent session or to a shared group. Messages are appended at its end, and a reader works
// through it a step at a time, taking those that it wants:
//
//	ticket := queue.Append(item)
//	for span := queue.Span(); !span.Empty(); {
//		queue.Step(&span, nil, func(items []backlog.Item) { items[0].Taken = true })
//	}
//
// The messages of one queue that arrive between two commits are written as one chunk. That is far cheaper than a
// record for each, and a start reads only the heads. Both tables are described in package sessionstore.
//
// A chunk is a run of items. An item is its length in four bytes, big-endian, and then in the terms of package codec:
// what it counts against limits, its purpose, its sessionstore.Entry as a text, and the message.
//
// Locks are taken in this order. The reading lock is held while the disk is read, and the others never are.
//
//	Queue.reading → journal.Together → the caller's locks → Queue.mu → Store.mu
package backlog
