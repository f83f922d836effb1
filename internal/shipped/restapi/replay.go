package restapi

import "github.com/telos-mqtt/telos/policies"

// Replay is the result of deciding logged rows again.
type Replay struct {
	OK                bool           `json:"ok" doc:"No row disagrees. Findings do not count."`
	Rows              uint64         `json:"rows"`
	Checked           uint64         `json:"checked" doc:"Rows that were decided again in full."`
	DisagreementCount uint64         `json:"disagreement_count"`
	Disagreements     []Disagreement `json:"disagreements" doc:"The first 100."`
	Unchecked         []Unchecked    `json:"unchecked"`
	Findings          []*Finding     `json:"findings"`
	Warnings          []string       `json:"warnings,omitempty" doc:"Rows that cannot be read, and what the query narrowly misses."`
}

// Disagreement is a row that the Rego decides otherwise.
type Disagreement struct {
	Decision Decision         `json:"decision"`
	Rego     policies.Verdict `json:"rego"`
	Message  string           `json:"message"`
}

// Unchecked counts rows that could be checked only in part, or not at all.
type Unchecked struct {
	Why  string `json:"why"`
	Rows uint64 `json:"rows"`
}

// Finding is one message of the findings rules, with the rows that gave it.
type Finding struct {
	Message  string     `json:"message"`
	Rows     uint64     `json:"rows"`
	Count    uint64     `json:"count" doc:"The decisions that those rows stand for."`
	Examples []Decision `json:"examples"`
}
