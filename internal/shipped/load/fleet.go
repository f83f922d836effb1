package load

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Limits on a Fleet.
const (
	MaxDevices = 1_000_000
	MaxRate    = 10_000_000
)

const (
	deviceDigits = 7
	deviceLeaf   = "/location"
	// fleetInFlight bounds the bytes between gateway and service, so that no broker has cause to drop a message.
	fleetInFlight = 2 << 20
	fleetWrite    = 64 << 10 // the most bytes in one write, unless one message is larger
	fleetTick     = 5 * time.Millisecond
)

// Fleet describes a load in which each device has a topic of its own. One gateway connection publishes for all of
// them at QoS 0, and one service reads everything. No topic comes twice before every other has had its turn.
type Fleet struct {
	Target
	Prefix  string // all topics lie below it
	Devices int
	Rate    int // messages a second; zero sends all that the broker takes
	Payload int // bytes
	// Purposes binds the service to AllowedPurpose. The caller has called Reserve.
	Purposes bool

	// These are as in Config.
	Warmup, Duration, Patience time.Duration
	Progress                   func(Progress)
	Mark                       func()
}

// FleetResult is what a run of a Fleet saw.
type FleetResult struct {
	Result
	Taken    uint64 // messages that the broker's socket took in the measured period
	Received uint64 // messages that the service got in the whole run
	Service  string // its client id
}

// TakenRate returns the messages a second that the broker took.
func (r FleetResult) TakenRate() float64 { return float64(r.Taken) / r.Elapsed.Seconds() }

// Check reports the first thing that is wrong with f.
func (f *Fleet) Check() error {
	switch {
	case f.Devices < 1 || f.Devices > MaxDevices:
		return fmt.Errorf("devices is %d; it must be from 1 to %d", f.Devices, MaxDevices)
	case f.Rate < 0 || f.Rate > MaxRate:
		return fmt.Errorf("rate is %d; it must be from 0 to %d", f.Rate, MaxRate)
	}
	onePair := Config{
		Target: f.Target, Prefix: f.Prefix, Payload: f.Payload, Warmup: f.Warmup, Duration: f.Duration,
		Groups: 1, Publishers: 1, Subscribers: 1, Window: 1,
	}
	return onePair.Check()
}

// Filter returns the filter of a device's reservation.
func (f *Fleet) Filter(device int) string { return f.deviceTopic(device) + "/#" }

func (f *Fleet) deviceTopic(device int) string {
	return fmt.Sprintf("%s/%0*d", f.Prefix, deviceDigits, device)
}

// stride returns a step that visits each of n devices once, and lands far from all recent steps.
func stride(n uint64) uint64 {
	const goldenSection = 0.6180339887
	for step := uint64(float64(n)*goldenSection) + 1; ; step++ {
		a, b := step, n
		for b > 0 {
			a, b = b, a%b
		}
		if a == 1 {
			return step
		}
	}
}

// fleetRun is the gateway, which runs on the caller's goroutine, and the handler of the service's connection.
type fleetRun struct {
	Fleet
	began            time.Time
	gateway, service *Client
	stride           uint64
	topic            []byte // of a fixed length; the service's reader writes each expected device into it
	filler           []byte // a payload without its stamp
	size             int    // of a packet
	batch            []byte // packets that lack only device and stamp

	sent, reached, received atomic.Uint64 // reached follows the latest message received
	measuring               atomic.Bool
	moved                   chan struct{}

	// Only the service's reader touches these, until the run is over.
	seen  source
	now   int64
	fresh uint64
	tally Result
}

// RunFleet connects, warms up, measures, waits for what is in flight and disconnects.
func RunFleet(ctx context.Context, f Fleet) (FleetResult, error) {
	if err := f.Check(); err != nil {
		return FleetResult{}, err
	}
	r, id := newFleetRun(f), clientPrefix()
	var err error
	r.gateway, err = Dial(ctx, f.Target, id+"gateway")
	if err != nil {
		return FleetResult{}, err
	}
	defer r.gateway.Close()
	r.service, err = Dial(ctx, f.Target, id+"service")
	if err != nil {
		return FleetResult{}, err
	}
	defer r.service.Close()
	filter := f.Prefix + "/#"
	if f.Purposes {
		filter = "!AP/" + f.Prefix + "/HASH{" + AllowedPurpose + "}"
	}
	if err := r.service.Subscribe(filter, 0); err != nil {
		return FleetResult{}, err
	}
	r.service.grow(4 * fleetWrite)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(ctx, r.gateway.Close)() // ends a write that is blocked
	var reader sync.WaitGroup
	reader.Go(func() { cancel(fmt.Errorf("the service's connection ended during the run: %w", r.service.stream(r))) })
	result, err := r.drive(ctx)
	err = cmp.Or(context.Cause(ctx), err)
	r.service.Close()
	reader.Wait()

	r.tally.Elapsed, r.tally.Deliveries = result.Elapsed, result.Deliveries
	r.tally.Published, r.tally.Lost = r.sent.Load(), r.sent.Load()-r.received.Load()
	return FleetResult{Result: r.tally, Taken: result.Taken, Received: r.received.Load(), Service: id + "service"}, err
}

func newFleetRun(f Fleet) *fleetRun {
	f.Patience = cmp.Or(f.Patience, 5*time.Second)
	r := &fleetRun{
		Fleet: f, began: time.Now(), stride: stride(uint64(f.Devices)), moved: make(chan struct{}, 1),
		topic: []byte(f.deviceTopic(0) + deviceLeaf), filler: bytes.Repeat([]byte{'a'}, f.Payload),
		tally: Result{Latency: new(Histogram)},
	}
	packet := publishPacket(string(r.topic), 0, r.filler)
	r.size, r.batch = len(packet), bytes.Repeat(packet, max(fleetWrite/len(packet), 1))
	return r
}

// name writes the device whose turn it is into a topic.
func (r *fleetRun) name(topic []byte, sequence uint64) {
	devices := uint64(r.Devices)
	device, digits := uint32(sequence%devices*r.stride%devices), topic[len(r.Prefix)+1:][:deviceDigits]
	for i := deviceDigits - 1; i >= 0; i-- {
		digits[i], device = '0'+byte(device%10), device/10
	}
}

func (r *fleetRun) drive(ctx context.Context) (FleetResult, error) {
	if _, err := r.phase(ctx, r.Warmup); err != nil {
		return FleetResult{}, err
	}
	r.mark(true)
	result, err := r.phase(ctx, r.Duration)
	r.mark(false)
	for err == nil && r.received.Load() < r.sent.Load() {
		select {
		case <-r.moved:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-time.After(r.Patience):
			return result, nil
		}
	}
	return result, err
}

func (r *fleetRun) mark(measuring bool) {
	if r.Mark != nil {
		r.Mark()
	}
	r.measuring.Store(measuring)
}

// phase publishes for d. A broker that falls behind the rate may catch up within the phase.
func (r *fleetRun) phase(ctx context.Context, d time.Duration) (FleetResult, error) {
	start, first, before := time.Now(), r.sent.Load(), r.received.Load()
	tick, shown := time.Tick(fleetTick), start
	var moved chan struct{} // at a fixed rate only the clock wakes the gateway, which keeps its writes large
	if r.Rate == 0 {
		moved = r.moved
	}
	for {
		elapsed := time.Since(start)
		due := r.reached.Load() + uint64(max(fleetInFlight/r.size, 2))
		if r.Rate > 0 {
			due = min(due, first+uint64(min(elapsed, d).Seconds()*float64(r.Rate)))
		}
		if err := r.publishUpTo(due); err != nil {
			return FleetResult{}, fmt.Errorf("the gateway's connection ended during the run: %w", err)
		}
		delivered := r.received.Load() - before
		if elapsed >= d {
			measured := Result{Elapsed: time.Since(start), Deliveries: delivered}
			return FleetResult{Result: measured, Taken: r.sent.Load() - first}, nil
		}
		if r.Progress != nil && time.Since(shown) > 250*time.Millisecond {
			shown = time.Now()
			r.Progress(Progress{r.measuring.Load(), elapsed, delivered})
		}
		select {
		case <-tick:
		case <-moved:
		case <-ctx.Done():
			return FleetResult{}, context.Cause(ctx)
		}
	}
}

func (r *fleetRun) publishUpTo(end uint64) error {
	for next := r.sent.Load(); next < end; {
		count, now := int(min(end-next, uint64(len(r.batch)/r.size))), int64(time.Since(r.began))
		for i := range count {
			payloadAt := (i+1)*r.size - r.Payload
			r.name(r.batch[payloadAt-len(r.topic):], next)
			stamp{sequence: next, sent: now}.put(r.batch[payloadAt:])
			next++
		}
		r.sent.Store(next) // before the write, since the service checks against it
		if err := r.gateway.send(r.batch[:count*r.size]); err != nil {
			return err
		}
	}
	return nil
}

func (r *fleetRun) begin() { r.now, r.fresh = int64(time.Since(r.began)), 0 }

func (r *fleetRun) handle(in packet) error {
	if !in.isPublish() {
		return nil
	}
	topic, _, payload, err := in.message()
	if err != nil {
		return err
	}
	stamp, asSent := r.identify(topic, payload)
	switch {
	case !asSent:
		r.tally.Wrong++
		return nil
	case stamp.sequence >= r.seen.next:
		r.seen.advance(stamp.sequence)
	case r.seen.recover(stamp.sequence):
		r.tally.OutOfOrder++
	default:
		r.tally.Duplicated++
		return nil
	}
	r.fresh++
	if r.measuring.Load() {
		r.tally.Latency.Add(time.Duration(r.now - stamp.sent))
	}
	return nil
}

// identify returns the stamp of a message, and whether the gateway sent it so.
func (r *fleetRun) identify(topic, payload []byte) (stamp, bool) {
	if len(payload) != r.Payload || !bytes.Equal(payload[stampSize:], r.filler[stampSize:]) {
		return stamp{}, false
	}
	stamp := readStamp(payload)
	r.name(r.topic, stamp.sequence)
	return stamp, stamp.sequence < r.sent.Load() && bytes.Equal(topic, r.topic)
}

func (r *fleetRun) finish() error {
	if r.fresh > 0 {
		r.received.Add(r.fresh)
		r.reached.Store(r.seen.next)
		select {
		case r.moved <- struct{}{}:
		default:
		}
	}
	return nil
}
