package ledger

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/policies"
)

type metrics struct {
	changes  *prometheus.CounterVec
	duration prometheus.Histogram
}

func newMetrics(l *Ledger, registry prometheus.Registerer) *metrics {
	factory := promauto.With(registry)
	gauge := func(name, help string, value func() int) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	gauge("telos_revision", "The revision in force.", func() int { return int(l.State().Revision()) })
	gauge("telos_reservations", "Reservations in force.", func() int { return l.State().Counts().Reservations })
	gauge("telos_withdrawals", "Filters with a withdrawal in force.", func() int {
		return l.State().Counts().Withdrawals
	})
	gauge("telos_presubscriptions", "Presubscriptions in force.", func() int {
		return l.State().Counts().Presubscriptions
	})
	gauge("telos_principals", "Stored principals.", func() int { return l.State().Counts().Principals })
	gauge("telos_database_up", "1 if the database worked when it was last used.", func() int {
		if l.DatabaseUp() {
			return 1
		}
		return 0
	})
	if l.member != nil {
		factory.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "telos_lease_seconds", Help: "What is left of this node's lease; without one it delivers nothing.",
		},
			func() float64 { return l.Lease().Seconds() })
	}
	return &metrics{
		changes: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "telos_changes_total", Help: "Changes that reached the write path, by how they came and ended.",
		}, []string{"via", "result"}),
		duration: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "telos_change_seconds", Help: "Time from a checked change to its being stored and in force.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 2, 16),
		}),
	}
}

func (m *metrics) count(j *job, took time.Duration) {
	result := "failed"
	refusal, refused := errors.AsType[*policies.Refusal](j.err)
	switch {
	case refused && refusal.Kind != policies.Unavailable:
		result = "refused"
	case j.err != nil:
	case j.outcome.Before == j.outcome.After:
		result = "unchanged"
	default:
		result = "committed"
		m.duration.Observe(took.Seconds())
	}
	m.changes.WithLabelValues(string(j.Origin.Via), result).Inc()
}
