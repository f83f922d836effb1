package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/policies"
)

// PolicyReceipt is the answer to a write of the policy.
type PolicyReceipt struct {
	policies.Receipt
	DryRun     bool `json:"dry_run,omitempty"`
	Violations []struct {
		Filter   string   `json:"filter"`
		Messages []string `json:"messages"`
	} `json:"violations,omitempty"`
	Impact []SubscriptionImpact `json:"impact,omitzero"`
}

type SubscriptionImpact struct {
	Client      string `json:"client"`
	Principal   string `json:"principal,omitempty"`
	Filter      string `json:"filter"`
	Group       string `json:"group,omitempty"`
	Purpose     string `json:"purpose,omitempty"`
	Before      string `json:"before"`
	After       string `json:"after"`
	Gains       bool   `json:"gains"`
	Loses       bool   `json:"loses"`
	GainedTopic string `json:"gained_topic,omitempty"`
	LostTopic   string `json:"lost_topic,omitempty"`
}

func (r *PolicyReceipt) Print(cmd *cobra.Command) error {
	out := cmd.OutOrStdout()
	PrintWarnings(cmd, r.Warnings)
	if len(r.Violations) > 0 {
		fmt.Fprintln(out, "These reservations break a refuse rule, and stay in force until you change them:")
		rows := [][]string{{"FILTER", "RULE"}}
		for _, v := range r.Violations {
			rows = append(rows, []string{v.Filter, strings.Join(v.Messages, "; ")})
		}
		if err := output.Table(out, rows); err != nil {
			return err
		}
	}
	if !r.DryRun {
		return nil
	}
	if len(r.Impact) == 0 {
		fmt.Fprintln(out, "No subscription would gain or lose access.")
		return nil
	}
	fmt.Fprintln(out, output.Counted(len(r.Impact), "subscription"), "would gain or lose access:")
	rows := [][]string{{"CLIENT", "FILTER", "PURPOSE", "CHANGE", "TOPICS", "FOR EXAMPLE"}}
	for _, i := range r.Impact {
		row := func(change, example string) []string {
			return []string{i.Client, i.Filter, i.Purpose, change, i.Before + " -> " + i.After, example}
		}
		if i.Gains {
			rows = append(rows, row("gains", i.GainedTopic))
		}
		if i.Loses {
			rows = append(rows, row("loses", i.LostTopic))
		}
	}
	return output.Table(out, rows)
}

func PrintWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("warning:", remote.Printable(warning))
	}
}
