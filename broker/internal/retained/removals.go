package retained

// removals holds the stamps of the messages that cleared topics recently. In a cluster, an older message may still
// arrive by a slower link, and it must not bring its topic back. The older of two generations is forgotten as a whole.
type removals struct {
	current, previous map[string]uint64
}

func (r *removals) add(topic string, stamp uint64) {
	const generationSize = 50_000
	if r.current == nil || len(r.current) >= generationSize {
		r.current, r.previous = map[string]uint64{}, r.current
	}
	r.current[topic] = stamp
}

// stampOf returns 0 if topic has not been cleared recently.
func (r *removals) stampOf(topic string) uint64 { return max(r.current[topic], r.previous[topic]) }
