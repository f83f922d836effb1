package load

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

const (
	backlogMetric = "telos_audit_spool_bytes"
	droppedMetric = "telos_audit_lost_total"
	// backlogInterval is out of step with the log's batches, so that the samples show all of their rise and fall.
	backlogInterval = 230 * time.Millisecond
	// fewestSamples makes a third of them span more than one batch.
	fewestSamples = 18
	// handOver is how long a decision may take to reach the log from the broker.
	handOver        = 2 * time.Second
	catchUpPatience = 3 * time.Minute
)

// Trend says what became of the decisions that wait for the database.
type Trend string

// The trends, from best to worst.
const (
	Steady     Trend = "steady"
	Unknown    Trend = "unknown" // the run was too short to tell
	Growing    Trend = "growing"
	Overflowed Trend = "overflowed"
)

// LogResult is what Telos's decision log made of a run.
type LogResult struct {
	Recorded  uint64 // deliveries to the service, in the whole run
	Truncated bool   // the server counted only a part, so Recorded is a lower bound
	Dropped   uint64 // decisions that the server says it left out

	Backlog     Trend
	PeakBacklog float64       // bytes
	CatchUp     time.Duration // from the end of the load until all was stored
}

// Unrecorded returns how many of the messages received are known to be missing from the log.
func (l LogResult) Unrecorded(received uint64) uint64 {
	if l.Truncated {
		return l.Dropped
	}
	return received - min(l.Recorded, received)
}

// RunLogged is RunFleet on Telos. It also returns what the decision log made of the run, or nil if that is off.
func RunLogged(ctx context.Context, f Fleet, api API) (FleetResult, *LogResult, error) {
	var standing restapi.Standing
	if err := api.Get(ctx, "/v1/audit", nil, &standing); err != nil {
		return FleetResult{}, nil, err
	}
	if !standing.Enabled {
		result, err := RunFleet(ctx, f)
		return result, nil, err
	}
	before, err := api.metrics(ctx)
	if err != nil {
		return FleetResult{}, nil, err
	}

	var backlog []float64
	stop, watched := make(chan struct{}), make(chan error)
	go func() {
		var err error
		backlog, err = api.watchBacklog(ctx, f.Warmup, stop)
		watched <- err
	}()
	result, err := RunFleet(ctx, f)
	close(stop)
	if err := cmp.Or(err, <-watched); err != nil {
		return FleetResult{}, nil, err
	}

	log := &LogResult{Backlog: trend(backlog), PeakBacklog: slices.Max(append(backlog, 0))}
	if err := log.await(ctx, api, result, standing.Checkpoint.Time); err != nil {
		return FleetResult{}, nil, fmt.Errorf("count the recorded deliveries: %w", err)
	}
	after, err := api.metrics(ctx)
	log.Dropped = uint64(after[droppedMetric] - before[droppedMetric])
	if log.Dropped > 0 {
		log.Backlog = Overflowed
	}
	return result, log, err
}

// watchBacklog samples the backlog from the end of the warm-up until stop.
func (api API) watchBacklog(ctx context.Context, warmup time.Duration, stop <-chan struct{}) ([]float64, error) {
	var samples []float64
	for pause := warmup; ; pause = backlogInterval {
		select {
		case <-stop:
			return samples, nil
		case <-time.After(pause):
		}
		metrics, err := api.metrics(ctx)
		if err != nil {
			return nil, err
		}
		samples = append(samples, metrics[backlogMetric])
	}
}

// trend calls a backlog growing if in the last third of the run it never came down to the peak of the first third.
func trend(backlog []float64) Trend {
	third := len(backlog) / 3
	switch {
	case len(backlog) < fewestSamples:
		return Unknown
	case slices.Min(backlog[len(backlog)-third:]) > slices.Max(backlog[:third]):
		return Growing
	}
	return Steady
}

// await counts the run's deliveries until all are there, or no more can be on their way.
func (l *LogResult) await(ctx context.Context, api API, run FleetResult, since time.Time) error {
	for ended := time.Now(); ; time.Sleep(backlogInterval) {
		final := time.Since(ended) > handOver
		stored, err := l.count(ctx, api, run.Service, since)
		l.CatchUp = stored.Sub(ended)
		if err != nil || final || l.Truncated || l.Recorded >= run.Received {
			return err
		}
	}
}

// count waits until the log has stored what it holds, and asks it for the deliveries to a client.
func (l *LogResult) count(ctx context.Context, api API, client string, since time.Time) (stored time.Time, err error) {
	var checkpoint restapi.Checkpoint
	began := time.Now()
	for {
		// A checkpoint covers all that has reached the log, and is refused while the database is too far behind.
		err := api.Get(ctx, "/v1/audit/checkpoint", nil, &checkpoint)
		if err == nil {
			break
		}
		if ctx.Err() != nil || time.Since(began) > catchUpPatience {
			return stored, err
		}
		time.Sleep(backlogInterval)
	}
	stored = time.Now()

	var summary restapi.Summary
	// The margin keeps every row wholly inside the period. The client id is this run's alone.
	err = api.Get(ctx, "/v1/decisions/summary", url.Values{
		"client": {client}, "buckets": {"1"},
		"since": {since.Add(-time.Minute).Format(time.RFC3339)},
		"until": {checkpoint.Time.Add(time.Minute).Format(time.RFC3339)},
	}, &summary)
	l.Recorded, l.Truncated = summary.Delivered, summary.Truncated
	return stored, err
}

// metrics returns the two metrics of the log.
func (api API) metrics(ctx context.Context) (map[string]float64, error) {
	page, err := api.Open(ctx, restclient.Request{Path: "/metrics"})
	if err != nil {
		return nil, err
	}
	defer page.Body.Close()
	values, lines := map[string]float64{}, bufio.NewScanner(page.Body)
	for lines.Scan() {
		name, value, _ := strings.Cut(lines.Text(), " ")
		if name != backlogMetric && name != droppedMetric {
			continue
		}
		values[name], err = strconv.ParseFloat(value, 64)
		if err != nil {
			return nil, fmt.Errorf("the metric %s: %w", name, err)
		}
	}
	if len(values) < 2 {
		return nil, cmp.Or(lines.Err(), fmt.Errorf("/metrics lacks %s or %s", backlogMetric, droppedMetric))
	}
	return values, nil
}
