package restapi

import "github.com/telos-mqtt/telos/policies"

// Result is the answer to a write.
type Result struct {
	policies.Receipt
	DryRun     bool        `json:"dry_run,omitempty"`
	Impact     []Impact    `json:"impact,omitzero" required:"false" doc:"On a dry run: the subscriptions that would gain or lose topics."`
	Violations []Violation `json:"violations,omitempty" doc:"On a policy: the reservations that its refuse rules object to."`
	Imported   *int        `json:"imported,omitempty" doc:"On an import: how many rows were taken."`
	Token      string      `json:"token,omitempty" doc:"A new token. It is not shown again."`
	Secrets    []Secret    `json:"secrets,omitempty" doc:"Generated passwords. They are not shown again."`
}

// Secret is the password that Telos has generated for a principal.
type Secret struct {
	Name   string `json:"name"`
	Secret string `json:"secret"`
}

// Impact is what happens to one subscription.
type Impact struct {
	Client    string           `json:"client"`
	Principal string           `json:"principal,omitempty"`
	Filter    policies.Filter  `json:"filter"`
	Group     string           `json:"group,omitempty"`
	Purpose   policies.Purpose `json:"purpose,omitempty"`
	Before    policies.Reach   `json:"before" enum:"all,some,none"`
	After     policies.Reach   `json:"after" enum:"all,some,none"`
	Gains     bool             `json:"gains"`
	Loses     bool             `json:"loses"`
	// In these examples a level "+" stands for any name that no reservation spells out.
	GainedTopic string `json:"gained_topic,omitempty"`
	LostTopic   string `json:"lost_topic,omitempty"`
}

// Violation is a reservation that the refuse rules would not let be made.
type Violation struct {
	Filter   policies.Filter `json:"filter"`
	Messages []string        `json:"messages"`
}
