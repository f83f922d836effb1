package engine

// deque is a ring of entries that grows and shrinks with its load.
type deque struct {
	ring        []entry // its length is 0 or a power of two
	head, count int
}

func (d *deque) at(i int) *entry { return &d.ring[(d.head+i)&(len(d.ring)-1)] }

func (d *deque) push(e *entry) {
	if d.count == len(d.ring) {
		d.resize(max(4, 2*d.count))
	}
	d.count++
	*d.at(d.count - 1) = *e
}

func (d *deque) pop() {
	const keep = 128 // below this, shrinking would only be undone by the next burst
	*d.at(0) = entry{}
	d.head, d.count = (d.head+1)&(len(d.ring)-1), d.count-1
	if len(d.ring) > keep && d.count < len(d.ring)/8 {
		d.resize(len(d.ring) / 2)
	}
}

// filter removes the entries for which keep is false.
func (d *deque) filter(keep func(*entry) bool) {
	var kept deque
	for i := range d.count {
		if e := d.at(i); keep(e) {
			kept.push(e)
		}
	}
	*d = kept
}

func (d *deque) resize(size int) {
	ring := make([]entry, size)
	for i := range d.count {
		ring[i] = *d.at(i)
	}
	d.ring, d.head = ring, 0
}
