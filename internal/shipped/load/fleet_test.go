package load

import (
	"testing"
	"time"
)

func TestAFleetVisitsEveryDeviceBeforeAnyComesAgain(t *testing.T) {
	for _, devices := range []int{1, 2, 10, 1024, 30_030} {
		r, seen := newFleetRun(Fleet{Prefix: "t", Devices: devices, Payload: 100}), map[string]bool{}
		for sequence := range uint64(devices) {
			r.name(r.topic, 1<<40+sequence)
			seen[string(r.topic)] = true
		}
		if len(seen) != devices || !seen[r.deviceTopic(devices-1)+deviceLeaf] {
			t.Errorf("%d devices gave %d topics", devices, len(seen))
		}
	}
}

func TestAFleetCountsEachFaultExactly(t *testing.T) {
	for name, test := range map[string]struct {
		spoil func(stamp, []byte) [][]byte
		want  [4]uint64 // lost, duplicated, out of order, wrong
	}{
		"none":      {nil, [4]uint64{}},
		"dropped":   {at(3, func([]byte) [][]byte { return nil }), [4]uint64{1, 0, 0, 0}},
		"repeated":  {at(3, func(p []byte) [][]byte { return [][]byte{p, p} }), [4]uint64{0, 1, 0, 0}},
		"overtaken": {swapping(), [4]uint64{0, 0, 1, 0}},
		"misplaced": {at(3, func(p []byte) [][]byte { p[4]--; return [][]byte{p} }), [4]uint64{1, 0, 0, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// With three devices, the messages that swap places are on one topic.
			broker := &faultyBroker{spoil: test.spoil, crossGroups: true}
			r, err := RunFleet(t.Context(), Fleet{
				Target: broker.start(t), Prefix: "t", Devices: 3, Rate: 1000, Payload: 40,
				Duration: 125 * time.Millisecond, Patience: 2 * time.Second,
			})
			got := [4]uint64{r.Lost, r.Duplicated, r.OutOfOrder, r.Wrong}
			if err != nil || got != test.want || r.Taken != 125 || broker.count(broker.topics) != 3 {
				t.Errorf("%+v on %d topics, %v", r, broker.count(broker.topics), err)
			}
		})
	}
}

func TestABacklogThatRisesAndFallsIsSteady(t *testing.T) {
	var sawtooth, climbing []float64
	for i := range 30 {
		sawtooth, climbing = append(sawtooth, float64(i%5)), append(climbing, float64(i%5+i/2))
	}
	got := [3]Trend{trend(sawtooth), trend(climbing), trend(climbing[:5])}
	if got != [3]Trend{Steady, Growing, Unknown} {
		t.Errorf("got %v", got)
	}
}
