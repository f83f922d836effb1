# Which reservations and withdrawals match input.topic, found without trying them all.
#
# The shape of a filter is its levels with "=" for each name: "cars/7/#" has the
# shape ["=", "=", "#"]. Of each shape, only one filter can match a topic. A fleet
# has a million filters and a handful of shapes, so it takes a handful of look-ups.
#
# state.index.reservations and state.index.withdrawals are each
#
#   {"shapes": [shape], "witness": one of the filters}
#
# The index only saves time. Without it, every filter is tried.
package telos.index

import data.telos.state
import data.telos.topic

# kind is "reservations" or "withdrawals".
matching(kind) := {filter |
	some filter in candidates(kind)
	state[kind][filter]
	topic.matches(filter, input.topic)
}

# A test that puts its own filters in place of the bundle's removes the witness with them.
candidates(kind) := {fill(shape) | some shape in state.index[kind].shapes} if {
	state[kind][state.index[kind].witness]
} else := {filter | some filter, _ in state[kind]}

levels := split(input.topic, "/")

fill(shape) := concat("/", [level(mark, i) | some i, mark in shape])

level("=", i) := levels[i]

level(mark, _) := mark if mark != "="
