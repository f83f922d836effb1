package scenarios

import (
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Scenario is a series of changes to a new installation, and what must be decided after them.
type Scenario struct {
	Name string
	// Given holds the changes. One that sets the policy has its Rego module in Value, uncompiled.
	Given []policies.Change
	Cases []Case
}

// Case is one decision.
type Case struct {
	Topic   string
	Purpose policies.Purpose
	Want    policies.Verdict
}

type given = []policies.Change

// All returns the table. It holds at any time between the years 2001 and 2200.
func All() []Scenario {
	car := reserve("car/#", "operational,marketing|marketing/individualized")
	finance := policy(`purposes["legal"] := {}`, `purposes["finance"] := {"also_under": ["legal"]}`,
		`purposes["finance/books"] := {}`, `purposes["operational/billing"] := {"also_under": ["finance/books"]}`)
	return []Scenario{
		{"the paper's example", given{car}, cases(
			"car/1 operational/billing allowed", "car/1 marketing allowed", "car/1 marketing/analytics allowed",
			"car/1 marketing/individualized prohibited", "car/1 marketing/individualized/mail prohibited",
			"car/1 research not_allowed", "car/1 marketingx not_allowed", "car/1 - no_purpose",
			"bus - unreserved", "bus research unreserved")},
		{
			"strict", given{car, turnOn("strict")}, cases("bus - closed", "bus marketing closed",
				"car marketing allowed"),
		},
		{"prohibit ancestors", given{car, turnOn("prohibit_ancestors")}, cases(
			"car marketing prohibited", "car marketing/analytics allowed", "car operational allowed")},
		{"an allowance does not reach upward", given{reserve("t", "a/b")}, cases("t a not_allowed", "t a/b/c allowed")},
		{"empty terms allow nothing", given{reserve("t", "|")}, cases("t a not_allowed", "t - no_purpose")},
		{
			"star", given{reserve("#", "*"), reserve("t", "a|*")}, cases("u any/thing allowed", "u - no_purpose",
				"t a prohibited"),
		},
		{"matching is MQTT's", given{reserve("a/#", "p"), reserve("+/x", "p"), reserve("b/+/c", "p"),
			reserve("$app/up", "p")}, cases(
			"a p allowed", "a/ p allowed", "b//c p allowed", "b/c p unreserved", "/x p allowed",
			"$app/x p unreserved", "$app/up p allowed", "A p unreserved")},
		{"a reservation replaces the one on its filter", given{reserve("t", "a|b"), reserve("t", "b")},
			cases("t a not_allowed", "t b allowed")},
		{"removal", given{car, unreserve("car/#")}, cases("car - unreserved")},
		{"allowances add up", given{reserve("#", "a,c|d"), reserve("t", "b,d|c")}, cases(
			"t a allowed", "t b allowed", "t c prohibited", "t d prohibited", "u b not_allowed", "u c allowed")},
		{"a withdrawal outlives reserving again", given{car, withdraw("car/#", "marketing"), unreserve("car/#"), car},
			cases(
				"car marketing/analytics prohibited", "car operational allowed")},
		{
			"a withdrawal reserves its filter", given{withdraw("t", "a")}, cases("t a prohibited", "t b not_allowed",
				"t - no_purpose"),
		},
		{"withdrawals add up and are lifted singly", given{reserve("t", "*"), withdraw("t", "a,b"), withdraw("t", "c"),
			lift("t", "b")}, cases(
			"t a prohibited", "t b allowed", "t c prohibited")},
		{"lifting all", given{withdraw("t", "a,b"), lift("t", "")}, cases("t a unreserved")},
		{"expiry", given{until(2001, reserve("t", "a|b")), until(2200, reserve("u", "a"))}, cases(
			"t a not_allowed", "t b prohibited", "t - no_purpose", "u a allowed")},
		{"further parents", given{finance, reserve("t", "legal"), reserve("u", "operational|finance")}, cases(
			"t operational/billing allowed", "t operational/billing/monthly allowed", "t operational not_allowed",
			"u operational/billing prohibited", "u operational/routing allowed", "u operational allowed")},
		{"further parents as ancestors", given{finance, turnOn("prohibit_ancestors"),
			reserve("t", "*|operational/billing/monthly")}, cases(
			"t legal prohibited", "t finance prohibited", "t finance/books prohibited", "t finance/tax allowed",
			"t operational/billing/yearly allowed")},
		{"a purpose moved in the tree", given{finance, reserve("t", "finance"), policy(`purposes["finance"] := {}`)},
			cases(
				"t operational/billing not_allowed")},
	}
}

// cases reads lines of "topic purpose reason". The purpose "-" is none, and the
// reason "closed" is an unreserved topic that is denied.
func cases(lines ...string) (list []Case) {
	for _, line := range lines {
		words := strings.Fields(line)
		list = append(list, Case{words[0], policies.Purpose(strings.Trim(words[1], "-")), policies.Verdict{
			Allowed: words[2] == "allowed" || words[2] == "unreserved",
			Reason:  policies.Reason(strings.Replace(words[2], "closed", "unreserved", 1)),
		}})
	}
	return list
}

func reserve(filter policies.Filter, terms string) policies.Change {
	allow, prohibit, _ := strings.Cut(terms, "|")
	return policies.Change{Kind: policies.Reserve, Filter: filter, Allow: purposes(allow), Prohibit: purposes(prohibit)}
}

func until(year int, reservation policies.Change) policies.Change {
	reservation.ExpiresAt = time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
	return reservation
}

func unreserve(filter policies.Filter) policies.Change {
	return policies.Change{Kind: policies.Unreserve, Filter: filter}
}

func withdraw(filter policies.Filter, list string) policies.Change {
	return policies.Change{Kind: policies.Withdraw, Filter: filter, Purposes: purposes(list)}
}

func lift(filter policies.Filter, list string) policies.Change {
	return policies.Change{Kind: policies.Lift, Filter: filter, Purposes: purposes(list)}
}

func turnOn(key string) policies.Change {
	return policies.Change{Kind: policies.SetSetting, Key: key, Value: "true"}
}

func policy(rules ...string) policies.Change {
	return policies.Change{
		Kind: policies.SetPolicy, Value: "package telos.policy\n\n" + strings.Join(rules, "\n") + "\n",
	}
}

func purposes(list string) []policies.Purpose {
	parsed := []policies.Purpose{}
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		parsed = append(parsed, policies.Purpose(name))
	}
	return parsed
}
