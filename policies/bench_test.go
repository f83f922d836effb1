package policies_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

var fleetSizes = []int{1_000, 1_000_000}

func vehicle(i int) string { return fmt.Sprintf("country%d/area%d/vehicle%d", i%10, i/10%100, i) }

func vehicleReservation(i int) policies.Change {
	return reserve(policies.Filter(vehicle(i)+"/location/#"), "operational,marketing|marketing/individualized")
}

func fleet(options policies.Options, size int) *policies.Snapshot {
	all := make(changes, size)
	for i := range all {
		all[i] = vehicleReservation(i)
	}
	return policies.NewSnapshot(options).Apply(1, all...)
}

// activeTopics spreads count topics evenly over a fleet, in scattered order.
func activeTopics(size, count int) []string {
	topics := make([]string, count)
	for i := range topics {
		topics[i] = vehicle(i*7919%size) + "/location/gps"
	}
	return topics
}

func BenchmarkDecide(b *testing.B) {
	for _, index := range []string{"tree with cache", "tree"} {
		for _, size := range fleetSizes {
			s := fleet(indexes[index], size)
			for _, active := range fleetSizes {
				if active <= size {
					b.Run(fmt.Sprintf("%s/reservations=%d/topics=%d", index, size, active), func(b *testing.B) {
						decideAll(b, s, activeTopics(size, active))
					})
				}
			}
		}
	}
	b.Run("flat/reservations=1000/topics=1000", func(b *testing.B) {
		decideAll(b, fleet(indexes["flat"], 1000), activeTopics(1000, 1000))
	})
}

func decideAll(b *testing.B, s *policies.Snapshot, topics []string) {
	b.ReportAllocs()
	runtime.GC()
	for i := 0; b.Loop(); i++ {
		if s.Decide(topics[i%len(topics)], "operational/billing", now).Reason != policies.ReasonAllowed {
			b.Fatal("not allowed")
		}
	}
}

func BenchmarkDecideInRego(b *testing.B) {
	for _, size := range []int{1, 1_000} {
		b.Run(fmt.Sprint("reservations=", size), func(b *testing.B) {
			oracle, err := regopolicy.NewOracle(b.Context(), nil, fleet(policies.Options{}, size))
			if err != nil {
				b.Fatal(err)
			}
			topics := activeTopics(size, size)
			for i := 0; b.Loop(); i++ {
				if verdict, err := oracle.Decide(b.Context(), topics[i%size], "operational/billing",
					now); verdict.Reason != policies.ReasonAllowed {
					b.Fatal(verdict, err)
				}
			}
		})
	}
}

// BenchmarkOneDevice shows whether work on one device's topics grows with the rest of the fleet.
func BenchmarkOneDevice(b *testing.B) {
	for _, size := range fleetSizes {
		s, c := fleet(policies.Options{}, size), vehicleReservation(7)
		runtime.GC()
		b.Run(fmt.Sprint("change/reservations=", size), func(b *testing.B) {
			for b.Loop() {
				if s.Check(c, policies.Limits{}) != nil || s.Apply(2, c).Counts().Reservations != size {
					b.Fatal("the reservation was not replaced")
				}
			}
		})
		b.Run(fmt.Sprint("subscribe/reservations=", size), func(b *testing.B) {
			filter := policies.Filter(vehicle(7) + "/#")
			for b.Loop() {
				if s.Reach(filter, "research", now) != policies.ReachSome {
					b.Fatal("the reservation was not found")
				}
			}
		})
	}
}

func BenchmarkLoad(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, size := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint("reservations=", size), func(b *testing.B) {
			var s *policies.Snapshot
			before := heap()
			for b.Loop() {
				s = fleet(policies.Options{}, size)
			}
			b.ReportMetric((heap()-before)/float64(s.Counts().Reservations), "B/reservation")
			runtime.KeepAlive(s)
		})
	}
}
