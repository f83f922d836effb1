package load

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// mostDeviceMessages bounds a run of Devices, which remembers of each message whether it has arrived.
const mostDeviceMessages = 1 << 28

// Devices describes a load in which each device has a connection and a topic of its own, and sends at QoS 1 at a fixed
// interval, whether or not the broker keeps up. The devices' turns are spread evenly over the interval. A shared group
// reads everything.
type Devices struct {
	Target
	Prefix         string // all topics lie below it
	Count, Members int
	Interval       time.Duration
	Payload        int // bytes
	// Partitioned gives each member a fixed share of the devices, for a broker that has no shared subscriptions.
	Partitioned bool
	// Purposes binds the members to AllowedPurpose. The caller has put Terms on the Filter of each device.
	Purposes bool

	// These are as in Config.
	Warmup, Duration, Patience time.Duration
	Mark                       func()
}

// Check reports the first thing that is wrong with d.
func (d *Devices) Check() error {
	oneGroup := Config{
		Target: d.Target, Prefix: d.Prefix, Payload: d.Payload, Warmup: d.Warmup, Duration: d.Duration,
		Groups: 1, Publishers: d.Count, Subscribers: d.Members, Window: 1,
	}
	if err := oneGroup.Check(); err != nil {
		return err
	}
	if d.Interval < time.Millisecond || d.dueBy(d.Warmup+d.Duration) > mostDeviceMessages {
		return fmt.Errorf("the interval must be at least 1ms, and a run can have at most %d messages",
			mostDeviceMessages)
	}
	return nil
}

// Filter returns the filter of a device's reservation.
func (d *Devices) Filter(device int) string { return d.deviceTopic(device) + "/#" }

func (d *Devices) deviceTopic(device int) string {
	return d.Prefix + "/" + strconv.Itoa(device%d.Members) + "/" + strconv.Itoa(device)
}

// dueBy returns how many messages are due in the given time.
func (d *Devices) dueBy(elapsed time.Duration) uint64 {
	return uint64(float64(elapsed) * float64(d.Count) / float64(d.Interval))
}

// devicesRun sends for all devices, on the caller's goroutine. Message n comes from device n % Count.
type devicesRun struct {
	Devices
	began   time.Time
	filler  []byte // a payload without its stamp
	devices []device
	members []member

	arrived                      []atomic.Uint64 // a bit for each message
	sent, acked, received, wrong atomic.Uint64
	measuring                    atomic.Bool
}

// RunDevices connects, warms up, measures, waits for what is in flight and disconnects. A shared group keeps no order
// among its members, so nothing counts as out of order.
func RunDevices(ctx context.Context, d Devices) (Result, error) {
	if err := d.Check(); err != nil {
		return Result{}, err
	}
	d.Patience = cmp.Or(d.Patience, 5*time.Second)
	r := &devicesRun{
		Devices: d, began: time.Now(), filler: bytes.Repeat([]byte{'a'}, d.Payload),
		devices: make([]device, d.Count), members: make([]member, d.Members),
		arrived: make([]atomic.Uint64, d.dueBy(d.Warmup+d.Duration)/64+1),
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var (
		result  Result
		readers sync.WaitGroup
	)
	read := func(c *Client, h handler) {
		readers.Go(func() { cancel(fmt.Errorf("a connection to the broker ended during the run: %w", c.stream(h))) })
	}
	err := r.connect(ctx, read)
	if err == nil {
		result, err = r.drive(ctx)
	}
	r.disconnect()
	readers.Wait()

	result.Published, result.Wrong, result.Latency = r.sent.Load(), r.wrong.Load(), new(Histogram)
	result.Lost = result.Published - r.received.Load()
	result.Unacknowledged = result.Published - min(r.acked.Load(), result.Published)
	for i := range r.members {
		result.Duplicated += r.members[i].duplicated
		result.Latency.Merge(&r.members[i].latency)
	}
	return result, err
}

func (r *devicesRun) connect(ctx context.Context, read func(*Client, handler)) error {
	prefix := clientPrefix()
	dials, ctx := errgroup.WithContext(ctx)
	dials.SetLimit(dialers)
	for i := range r.devices {
		d, topic := &r.devices[i], r.deviceTopic(i)+deviceLeaf
		*d = device{run: r, topic: topic, packet: publishPacket(topic, 1, r.filler)}
		dials.Go(func() (err error) {
			d.Client, err = Dial(ctx, r.Target, prefix+"d"+strconv.Itoa(i))
			return err
		})
	}
	for i := range r.members {
		m := &r.members[i]
		m.run = r
		dials.Go(func() (err error) {
			m.Client, err = Dial(ctx, r.Target, prefix+"m"+strconv.Itoa(i))
			if err != nil {
				return err
			}
			m.grow(64 << 10)
			return m.Subscribe(r.memberFilter(i), 1)
		})
	}
	if err := dials.Wait(); err != nil {
		return err
	}
	for i := range r.devices {
		read(r.devices[i].Client, &r.devices[i])
	}
	for i := range r.members {
		read(r.members[i].Client, &r.members[i])
	}
	return nil
}

func (r *devicesRun) memberFilter(member int) string {
	share, topics := "$share/service/", r.Prefix
	if r.Partitioned {
		share, topics = "", r.Prefix+"/"+strconv.Itoa(member)
	}
	if r.Purposes {
		return share + "!AP/" + topics + "/HASH{" + AllowedPurpose + "}"
	}
	return share + topics + "/#"
}

func (r *devicesRun) disconnect() {
	for i := range r.devices {
		if c := r.devices[i].Client; c != nil {
			c.Close()
		}
	}
	for i := range r.members {
		if c := r.members[i].Client; c != nil {
			c.Close()
		}
	}
}

func (r *devicesRun) drive(ctx context.Context) (Result, error) {
	start := time.Now()
	if err := r.sendUntil(ctx, start, r.Warmup); err != nil {
		return Result{}, err
	}
	r.mark(true)
	measuredFrom, before := time.Now(), r.received.Load()
	err := r.sendUntil(ctx, start, r.Warmup+r.Duration)
	result := Result{Elapsed: time.Since(measuredFrom), Deliveries: r.received.Load() - before}
	r.mark(false)

	var last uint64
	for moved := time.Now(); err == nil && time.Since(moved) < r.Patience; err = context.Cause(ctx) {
		done := r.received.Load() + r.acked.Load()
		if done >= 2*r.sent.Load() {
			break
		}
		if done != last {
			last, moved = done, time.Now()
		}
		time.Sleep(5 * time.Millisecond)
	}
	return result, err
}

func (r *devicesRun) mark(measuring bool) {
	if r.Mark != nil {
		r.Mark()
	}
	r.measuring.Store(measuring)
}

// sendUntil sends, once a millisecond, the messages that have become due.
func (r *devicesRun) sendUntil(ctx context.Context, start time.Time, end time.Duration) error {
	for tick := time.Tick(time.Millisecond); ; {
		elapsed := min(time.Since(start), end)
		for next := r.sent.Load(); next < r.dueBy(elapsed); next++ {
			r.sent.Store(next + 1) // before the write, since the members check against it
			if err := r.devices[next%uint64(r.Count)].publish(next); err != nil {
				return errors.Join(context.Cause(ctx), err)
			}
		}
		if elapsed == end {
			return nil
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// device is one publisher, and the handler of its connection.
type device struct {
	*Client
	run    *devicesRun
	topic  string
	packet []byte // lacks only identifier and stamp
}

func (d *device) publish(sequence uint64) error {
	r := d.run
	payloadAt := len(d.packet) - r.Payload
	binary.BigEndian.PutUint16(d.packet[payloadAt-2:], uint16(sequence/uint64(r.Count)%0xffff+1))
	stamp{sequence: sequence, sent: int64(time.Since(r.began))}.put(d.packet[payloadAt:])
	_, err := d.conn.Write(d.packet)
	return err
}

func (*device) begin()        {}
func (*device) finish() error { return nil }

func (d *device) handle(in packet) error {
	if in.header == puback {
		d.run.acked.Add(1)
	} else if in.isPublish() {
		d.run.wrong.Add(1)
	}
	return nil
}

// member is one of the group, and the handler of its connection. Only its reader touches it until the run is over.
type member struct {
	*Client
	run        *devicesRun
	now        int64
	acks       []byte
	duplicated uint64
	latency    Histogram
}

func (m *member) begin() { m.now, m.acks = int64(time.Since(m.run.began)), m.acks[:0] }

func (m *member) handle(in packet) error {
	if !in.isPublish() {
		return nil
	}
	topic, id, payload, err := in.message()
	if err != nil {
		return err
	}
	if in.qos() == 1 {
		m.acks = appendPacket(m.acks, puback, id)
	}
	r := m.run
	stamp, asSent := r.identify(topic, payload)
	if !asSent {
		r.wrong.Add(1)
		return nil
	}
	bit := uint64(1) << (stamp.sequence % 64)
	before := r.arrived[stamp.sequence/64].Or(bit)
	if before&bit != 0 {
		m.duplicated++
		return nil
	}
	r.received.Add(1)
	if r.measuring.Load() {
		m.latency.Add(time.Duration(m.now - stamp.sent))
	}
	return nil
}

func (m *member) finish() error {
	if len(m.acks) == 0 {
		return nil
	}
	_, err := m.conn.Write(m.acks)
	return err
}

// identify returns the stamp of a message, and whether a device sent it so.
func (r *devicesRun) identify(topic, payload []byte) (stamp, bool) {
	if len(payload) != r.Payload || !bytes.Equal(payload[stampSize:], r.filler[stampSize:]) {
		return stamp{}, false
	}
	stamp := readStamp(payload)
	return stamp, stamp.sequence < r.sent.Load() && string(topic) == r.devices[stamp.sequence%uint64(r.Count)].topic
}
