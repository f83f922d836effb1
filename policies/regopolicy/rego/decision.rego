# Telos's decision: may a message on a topic be delivered for a purpose?
#
# This file is the specification. The broker decides from a compiled index, and
# is tested to give the same answers.
#
#   input  {"topic": "cars/7/location", "purpose": "operational/billing"}
#          "purpose" is absent or empty for a subscription that names none.
#          "now", an RFC 3339 time, asks about another moment than this one.
#   output {"allowed": true, "reason": "allowed"}
#
# data.telos.state holds what is in force, with every purpose in normal form:
#
#   reservations  {filter: {"allow": [...], "prohibit": [...], "expires_at"?}}
#   withdrawals   {filter: [purposes]}
#   also_under    {purpose: [its further parents]}, from the policy
#   settings      {"strict", "prohibit_ancestors"}
#   index         see index.rego
#
# delivery.rego adds what depends on the subscriber and on the message.
package telos

import data.telos.index
import data.telos.purpose
import data.telos.state
import data.telos.topic

decision := {"allowed": false, "reason": "invalid"} if {
	not well_formed
} else := by_reservations

# The first case that fits is the answer.
by_reservations := {"allowed": false, "reason": "unreserved"} if {
	not reserved
	state.settings.strict
} else := {"allowed": true, "reason": "unreserved"} if {
	not reserved
} else := {"allowed": false, "reason": "no_purpose"} if {
	claimed == ""
} else := {"allowed": false, "reason": "prohibited"} if {
	prohibited
} else := {"allowed": true, "reason": "allowed"} if {
	allowed
} else := {"allowed": false, "reason": "not_allowed"}

# The broker refuses a malformed topic or purpose before it decides anything.
well_formed if {
	topic.valid(input.topic)
	purpose.claimable(claimed)
	is_number(now)
}

claimed := purpose.normal(input.purpose) if {
	input.purpose != null
} else := "" if {
	object.get(input, "purpose", null) == null
}

now := time.parse_rfc3339_ns(input.now) if {
	"now" in object.keys(input)
}

now := time.now_ns() if {
	not "now" in object.keys(input)
}

reservations contains state.reservations[filter] if some filter in index.matching("reservations")

# A withdrawal counts as one more reservation, which allows nothing.
reservations contains {"allow": [], "prohibit": state.withdrawals[filter]} if {
	some filter in index.matching("withdrawals")
}

reserved if count(reservations) > 0

claimed_and_above := purpose.lineage(claimed) | {"*"}

# One prohibition is enough, and it outlasts the reservation's expiry.
prohibited if {
	some reservation in reservations
	some banned in reservation.prohibit
	banned in claimed_and_above
}

# With --prohibit-ancestors, a purpose above a prohibited one is prohibited too.
prohibited if {
	state.settings.prohibit_ancestors
	some reservation in reservations
	some banned in reservation.prohibit
	claimed in purpose.lineage(banned)
}

# Allowances add up: one reservation that has not expired is enough.
allowed if {
	some reservation in reservations
	current(reservation)
	some permitted in reservation.allow
	permitted in claimed_and_above
}

current(reservation) if not reservation.expires_at

current(reservation) if now < time.parse_rfc3339_ns(reservation.expires_at)
