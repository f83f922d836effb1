# The whole ruling on one message for one subscription: data.telos.decision, and
# what else may stop the message.
#
#   input   that of data.telos.decision, and any of
#           "principal", "client"  the subscriber; without a principal no role is asked
#           "roles"                roles that came with its login
#           "filter"               the subscription's filter, for the pause in subscribe mode
#           "narrowing"            the publisher's own terms: [{"allow": [...], "prohibit": [...]}]
#           "published"            {"at": time, "state": data.telos.state as it was then}
#   output  {"allowed": false, "reason": "prohibited", "basis": "published"}
#
# "basis" is "" if the present state decided, "published" if the consent at
# publication did, and "message" if the publisher's terms did.
package telos.delivery

import data.telos
import data.telos.rights
import data.telos.state
import data.telos.topic

# The first case that fits is the answer.
ruling := on("", telos.decision) if {
	not telos.well_formed
} else := on("", {"allowed": false, "reason": "not_authorized"}) if {
	not authorized
} else := on("", telos.decision) if {
	not telos.decision.allowed
} else := on("", {"allowed": false, "reason": "paused"}) if {
	paused
} else := consented if {
	not consented.allowed
} else := on("message", objections[0]) if {
	count(objections) > 0
} else := on("message", {"allowed": true, "reason": "allowed"}) if {
	consented.reason == "unreserved"
	count(input.narrowing) > 0
} else := consented

on(basis, verdict) := object.union(verdict, {"basis": basis})

# The server's flags, not roles, say whether anonymous clients are let in.
authorized if object.get(input, "principal", "") == ""

authorized if rights.granted.admin

authorized if {
	may_claim
	some filter in rights.granted.subscribe
	topic.matches(filter, input.topic)
}

may_claim if telos.claimed == ""

may_claim if count(rights.granted.purposes & telos.claimed_and_above) > 0

# In subscribe mode, one denied topic pauses the whole filter.
paused if {
	state.mode == "subscribe"
	some example in examples
	not telos.by_reservations.allowed with input.topic as example
}

# A filter has endless topics, but if one is denied then so is one of these: the
# least specific topic, of each length, that it shares with another filter. A
# level "+" stands for a name that no filter spells out.
examples contains example if {
	own := split(input.filter, "/")
	others := {split(filter, "/") | some kind in ["reservations", "withdrawals"]; some filter, _ in state[kind]} | {own}
	deepest := max({count(other) | some other in others})
	some other in others
	some last in numbers.range(0, deepest)
	example := concat("/", [name_at(own, other, i) | some i in numbers.range(0, last)])
	example != ""
	topic.matches(input.filter, example)
}

name_at(own, other, i) := own[i] if {
	is_name(own[i])
} else := other[i] if {
	is_name(other[i])
} else := "+"

is_name(level) if not level in {"+", "#"}

# A stored message keeps the consent that it was published under. That can deny
# it, and it still speaks for a topic whose reservations have gone since.
consented := on("published", at_publication) if {
	at_publication.reason != "unreserved"
	overrules(at_publication)
} else := on("", telos.decision)

overrules(verdict) if not verdict.allowed

overrules(_) if telos.decision.reason == "unreserved"

at_publication := verdict if {
	published := input.published
	verdict := telos.decision with data.telos.state as published.state with input.now as published.at
}

# Each of the publisher's terms must allow the purpose, under the hierarchy both then and now.
objections := [verdict |
	some terms in input.narrowing
	some verdict in array.concat(alone_at_publication(terms), [alone(terms)])
	not verdict.allowed
]

alone_at_publication(terms) := [verdict] if {
	published := input.published
	verdict := alone(terms) with data.telos.state as published.state
} else := []

# The decision if terms were the only reservation.
alone(terms) := verdict if {
	only := {input.topic: terms}
	verdict := telos.decision with data.telos.state.reservations as only
		with data.telos.state.withdrawals as {}
		with data.telos.state.index as {}
}
