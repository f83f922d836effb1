package retained

import (
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// BenchmarkRetainedMemory reports the memory that retained messages take for each byte that they are charged.
func BenchmarkRetainedMemory(b *testing.B) {
	heap := func() float64 {
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		return float64(memory.HeapAlloc)
	}
	for _, levels := range []int{1, 3, 64} {
		b.Run(strconv.Itoa(levels)+"-levels", func(b *testing.B) {
			counters := &stats.Stats{}
			s, before := New(nil, 0, counters, nil), heap()
			snapshot, now := policies.NewSnapshot(policies.Options{}), time.Now()
			consent := snapshot.Consent("t", now)
			for i := 0; b.Loop(); i++ {
				topic := strconv.Itoa(i) + strings.Repeat("/x", levels-1)
				draft := message.NewDraft(topic, &wire.Publish{Payload: []byte("1")}, "", nil)
				s.Restore(draft.Seal(snapshot, now, consent))
			}
			b.ReportMetric((heap()-before)/float64(counters.RetainedBytes.Load()), "B/charged-B")
			runtime.KeepAlive(s)
		})
	}
}
