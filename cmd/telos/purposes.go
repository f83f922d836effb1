package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/policies"
)

func newPurposesCommand() *cobra.Command {
	var api apiCall
	return api.reads(&cobra.Command{
		Use:               "purposes",
		Short:             "Show the declared purposes as a tree",
		Example:           "  telos purposes\n  telos purposes --json",
		Args:              operands(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return apiList[policies.Declaration]{
				path: "/v1/purposes", none: `The policy declares no purposes. See "telos policy --help".`,
				header: []string{"PURPOSE", "LEGAL BASIS", "DESCRIPTION"}, rows: purposeTree,
			}.print(cmd, &api)
		},
	})
}

// purposeTree draws each purpose below its prefix. Below a further parent it
// is only named, so the tree stays as small as the policy.
func purposeTree(declared []policies.Declaration) (rows [][]string) {
	below := map[policies.Purpose][]policies.Declaration{}
	for _, d := range declared {
		for _, parent := range slices.Compact(append([]policies.Purpose{d.Name.Parent()}, d.AlsoUnder...)) {
			below[parent] = append(below[parent], d)
		}
	}
	var draw func(parent policies.Purpose, indent string)
	draw = func(parent policies.Purpose, indent string) {
		for i, d := range below[parent] {
			branch, deeper := "├─ ", "│  "
			if parent == "" {
				branch, deeper = "", ""
			} else if i == len(below[parent])-1 {
				branch, deeper = "└─ ", "   "
			}
			if d.Name.Parent() != parent {
				rows = append(rows, []string{indent + branch + "→ " + string(d.Name), d.LegalBasis, d.Description})
				continue
			}
			if len(d.AlsoUnder) > 0 {
				d.Description = strings.TrimSpace(d.Description + " (also under " + output.List(d.AlsoUnder) + ")")
			}
			rows = append(rows, []string{indent + branch + string(d.Name), d.LegalBasis, d.Description})
			draw(d.Name, indent+deeper)
		}
	}
	draw("", "")
	return rows
}
