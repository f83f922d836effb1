package policies

import "cmp"

// Defaults for Limits.
const (
	DefaultTopicDepth             = 64
	DefaultPurposesPerReservation = 256
)

// Limits bounds what a change or a message may hold. A zero field means its default.
type Limits struct {
	TopicDepth             int
	PurposesPerReservation int
}

// CheckDepth refuses a topic or filter with too many levels.
func (l Limits) CheckDepth(topic string) error {
	if have, most := levelCount(topic), cmp.Or(l.TopicDepth, DefaultTopicDepth); have > most {
		return Refuse(Invalid, "%s has %d levels; the limit is %d (--max-topic-depth)", quote(topic), have, most)
	}
	return nil
}

// CheckPurposes refuses a reservation, withdrawal or message that lists too many purposes.
func (l Limits) CheckPurposes(count int) error {
	if most := cmp.Or(l.PurposesPerReservation, DefaultPurposesPerReservation); count > most {
		return Refuse(Invalid, "%d purposes are listed; the limit is %d (--max-purposes)", count, most)
	}
	return nil
}
