package load

import (
	"testing"
	"time"
)

func TestDevicesCountEachFaultExactly(t *testing.T) {
	for name, test := range map[string]struct {
		broker *faultyBroker
		want   Result
	}{
		"none":    {&faultyBroker{}, Result{}},
		"dropped": {&faultyBroker{spoil: at(3, func([]byte) [][]byte { return nil })}, Result{Lost: 1}},
		"repeated": {
			&faultyBroker{spoil: at(3, func(p []byte) [][]byte { return [][]byte{p, p} })}, Result{Duplicated: 1},
		},
		"misplaced": {
			&faultyBroker{spoil: at(3, func(p []byte) [][]byte { p[4]--; return [][]byte{p} })},
			Result{Lost: 1, Wrong: 1},
		},
		"unacked": {
			&faultyBroker{withholdAck: func(s stamp) bool { return s.sequence == 1 }}, Result{Unacknowledged: 1},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			got, err := RunDevices(t.Context(), Devices{
				Target: test.broker.start(t), Prefix: "t", Count: 5, Members: 2, Partitioned: true, Purposes: true,
				Interval: 10 * time.Millisecond, Payload: 40, Duration: 100 * time.Millisecond,
				Patience: 2 * time.Second,
			})
			got.Elapsed, got.Deliveries, got.Latency = 0, 0, nil
			test.want.Published = 50
			if topics := test.broker.count(test.broker.topics); err != nil || got != test.want || topics != 5 {
				t.Errorf("got %+v on %d topics, %v; want %+v on 5", got, topics, err, test.want)
			}
		})
	}
}
