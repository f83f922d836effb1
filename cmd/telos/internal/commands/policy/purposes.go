package policy

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/policies"
)

// NewPurposesCommand returns "telos purposes".
func NewPurposesCommand() *cobra.Command {
	var api cli.API
	return api.WithReadFlags(&cobra.Command{
		Use:               "purposes",
		Short:             "Show the declared purposes as a tree",
		Example:           "  telos purposes\n  telos purposes --json",
		Args:              cli.Operands(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.List[policies.Declaration]{
				Path: "/v1/purposes", None: `The policy declares no purposes. See "telos policy --help".`,
				Header: []string{"PURPOSE", "LEGAL BASIS", "DESCRIPTION"}, Rows: purposeTree,
			}.Print(cmd, &api)
		},
	})
}

// purposeTree draws each purpose below its prefix. Under each of its other parents (also_under) a purpose appears
// without its children, so that the tree cannot grow much larger than the policy.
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
