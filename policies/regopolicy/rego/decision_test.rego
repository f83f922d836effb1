package telos_test

import data.telos

allowed := {"allowed": true, "reason": "allowed"}

denied(reason) := {"allowed": false, "reason": reason}

decide(state, topic, purpose) := decision if {
	decision := telos.decision with data.telos.state as state
		with input as {"topic": topic, "purpose": purpose, "now": "2030-01-01T00:00:00Z"}
}

car := {"reservations": {"car/#": {"allow": ["operational", "marketing"], "prohibit": ["marketing/individualized"]}}}

test_unreserved_topics_are_open_unless_strict if {
	decide(car, "bus", "") == {"allowed": true, "reason": "unreserved"}
	decide(object.union(car, {"settings": {"strict": true}}), "bus", "marketing") == denied("unreserved")
}

test_a_reserved_topic_needs_a_purpose if {
	decide(car, "car", "") == denied("no_purpose")
	decide(car, "car", null) == denied("no_purpose")
	telos.decision == denied("no_purpose") with data.telos.state as car with input as {"topic": "car"}
}

test_an_allowance_covers_what_is_below_it if {
	decide(car, "car/1", "operational/billing") == allowed
	decide(car, "car/1", "operationally") == denied("not_allowed")
}

test_a_prohibition_wins if {
	decide(car, "car/1", "marketing/individualized/mail") == denied("prohibited")
}

test_case_and_space_do_not_slip_past_a_ban if {
	decide(car, "car/1", " Marketing / INDIVIDUALIZED ") == denied("prohibited")
}

test_an_ancestor_of_a_prohibited_purpose_passes_unless_told_otherwise if {
	decide(car, "car/1", "marketing") == allowed
	closed := object.union(car, {"settings": {"prohibit_ancestors": true}})
	decide(closed, "car/1", "marketing") == denied("prohibited")
	decide(closed, "car/1", "marketing/analytics") == allowed
}

test_star_is_above_all if {
	decide({"reservations": {"a": {"allow": ["*"], "prohibit": []}}}, "a", "x/y") == allowed
	decide({"reservations": {"a": {"allow": ["x"], "prohibit": ["*"]}}}, "a", "x") == denied("prohibited")
}

test_allowances_add_up if {
	state := object.union(car, {"reservations": {"car/1": {"allow": ["research"], "prohibit": []}}})
	decide(state, "car/1", "research") == allowed
	decide(state, "car/1", "operational") == allowed
	decide(state, "car/2", "research") == denied("not_allowed")
}

test_further_parents_count_at_every_step if {
	state := {
		"also_under": {"ops/billing": ["finance/books"], "finance": ["legal"]},
		"reservations": {"a": {"allow": ["legal"], "prohibit": []}},
	}
	decide(state, "a", "ops/billing/monthly") == allowed
	decide(state, "a", "ops") == denied("not_allowed")
}

test_a_withdrawal_is_one_more_reservation if {
	state := object.union(car, {"withdrawals": {"+/1": ["marketing"]}})
	decide(state, "car/1", "marketing") == denied("prohibited")
	decide(state, "car/1", "operational") == allowed
	decide(state, "bus/1", "operational") == denied("not_allowed")
}

test_an_expired_reservation_allows_nothing_and_still_prohibits if {
	state := {"reservations": {
		"past": {"allow": ["a"], "prohibit": ["b"], "expires_at": "2030-01-01T00:00:00Z"},
		"future": {"allow": ["a"], "prohibit": [], "expires_at": "2030-01-01T00:00:01Z"},
	}}
	decide(state, "past", "a") == denied("not_allowed")
	decide(state, "past", "b") == denied("prohibited")
	decide(state, "future", "a") == allowed
}

test_malformed_questions_are_denied if {
	every purpose in ["*", "marketing/", "a,b", "marketing/individualized\u200b", 7, ["marketing"]] {
		decide(car, "bus", purpose) == denied("invalid")
	}
	every topic in ["", "bus/#", "+", null, 7] {
		decide(car, topic, "marketing") == denied("invalid")
	}
	telos.decision == denied("invalid") with input as {"topic": "bus", "now": "yesterday"}
}

test_filters_match_as_in_mqtt if {
	every pair in [["a/#", "a"], ["a/#", "a/b/c"], ["a/+/c", "a//c"], ["+/+", "/"], ["$SYS/#", "$SYS/x"], ["a/+", "a/$b"]] {
		telos.topic.matches(pair[0], pair[1])
	}
	every pair in [["a", "a/"], ["a/+", "a"], ["a/+/#", "a"], ["#", "$SYS"], ["+/x", "$SYS/x"], ["A", "a"]] {
		not telos.topic.matches(pair[0], pair[1])
	}
}
