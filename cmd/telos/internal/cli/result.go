package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// PrintResult prints the warnings of a write and, after a dry run, who would gain or lose access.
func PrintResult(cmd *cobra.Command, r restapi.Result) error {
	out := cmd.OutOrStdout()
	PrintWarnings(cmd, r.Warnings)
	if len(r.Violations) > 0 {
		fmt.Fprintln(out, "These reservations break a refuse rule, and stay in force until you change them:")
		rows := [][]string{{"FILTER", "RULE"}}
		for _, v := range r.Violations {
			rows = append(rows, []string{string(v.Filter), strings.Join(v.Messages, "; ")})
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
			topics := fmt.Sprintf("%s -> %s", i.Before, i.After)
			return []string{i.Client, string(i.Filter), string(i.Purpose), change, topics, example}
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

// PrintWarnings prints each warning on standard error.
func PrintWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("warning:", output.Printable(warning))
	}
}
