package policies

import (
	"runtime"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Prefetch brings the reservations on topics into the processor's cache, so that deciding on them next is quicker. It
// changes no decision, keeps none of topics, and takes any bytes. It pays only with tens of thousands of reservations.
func (s *Snapshot) Prefetch(topics [][]byte) {
	var (
		entries [pmap.Many]*entry
		loaded  int64
	)
	for len(topics) > 0 {
		some := topics[:min(len(topics), pmap.Many)]
		topics = topics[len(some):]
		s.index.tree.FollowMany(some, entries[:])
		for _, e := range entries[:len(some)] {
			if e != nil {
				loaded += e.expires
			}
		}
	}
	runtime.KeepAlive(loaded)
}
