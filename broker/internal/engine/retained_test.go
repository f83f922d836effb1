package engine

import (
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// BenchmarkRetainedMemory reports the memory that retained messages take for each byte that they are charged.
func BenchmarkRetainedMemory(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, levels := range []int{1, 3, 64} {
		b.Run(strconv.Itoa(levels)+"-levels", func(b *testing.B) {
			e, before := &Engine{}, heap()
			for i := 0; b.Loop(); i++ {
				topic := strconv.Itoa(i) + strings.Repeat("/x", levels-1)
				e.setRetained(topic, nil, newMessage(topic, &wire.Publish{Payload: []byte("1")}, "", nil))
			}
			b.ReportMetric((heap()-before)/float64(e.Stats.RetainedBytes.Load()), "B/charged-B")
		})
	}
}

func TestDeepTopicsCountAgainstTheRetainedLimit(t *testing.T) {
	config := testConfig(t)
	config.Limits.RetainedBytes = 2000
	_, address := serve(t, config, reserving("other"))
	c := mqtttest.Join(t, address, mqtttest.Options{})
	deep := mqtttest.Packet{Topic: strings.Repeat("x/", 63), Payload: "1", QoS: 1, Retain: true}
	if ack := c.TryPublish(deep); ack.Code != mqtttest.QuotaExceeded {
		t.Errorf("a topic of 64 levels got %v", ack)
	}
	c.Retain(strings.Repeat("xx", 63), "1")
}
