package inspect

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewChangesCommand returns "telos changes".
func NewChangesCommand() *cobra.Command {
	var (
		api  cli.API
		kind string
		most uint
	)
	cmd := &cobra.Command{
		Use:               "changes [FILTER]",
		Short:             "Show who changed what, newest first",
		Long:              "Show the change log, newest first: all of it, or the changes on exactly FILTER.",
		Example:           "  telos changes\n  telos changes 'cars/7/#' --kind withdraw --limit 0",
		Args:              cli.Operands("[FILTER]"),
		ValidArgsFunction: cli.CompleteInTurn(api.CompleteFilters(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			return cli.List[restapi.ChangeView]{
				Path: "/v1/changes", Query: restclient.Query("order", "newest", "filter", cli.OptionalOperand(args, 0),
					"kind", kind), Most: most,
				Header: []string{"REVISION", "TIME", "AUTHOR", "VIA", "KIND", "WHAT"}, Rows: cli.EachRow(changeRow),
				None: "No changes found.",
			}.Print(cmd, &api)
		},
	}
	cmd.Flags().StringVar(&kind, "kind", "", "only changes of this `kind`, such as reserve or withdraw")
	cmd.Flags().UintVar(&most, "limit", 50, "the most changes to show; 0 for all")
	return api.WithReadFlags(cmd)
}

func changeRow(c restapi.ChangeView) []string {
	labelled := func(label, value string) string {
		if value == "" {
			return ""
		}
		return label + "=" + value
	}
	what := []string{
		c.Client, string(c.Filter), string(c.Purpose), output.List(c.Purposes), c.Principal, c.Key, c.Value, c.Scope,
		output.List(c.Modules),
		labelled("allow", output.List(c.Allow)), labelled("prohibit", output.List(c.Prohibit)),
		labelled("roles", output.List(c.Roles)), labelled("expires", output.Time(c.ExpiresAt)),
		labelled("note", c.Note),
	}
	what = slices.DeleteFunc(what, func(part string) bool { return part == "" })
	via := strings.TrimSpace(c.Via + " " + c.AuthorClient)
	return []string{fmt.Sprint(c.Revision), output.Time(c.Time), c.Author, via, string(c.Kind), strings.Join(what, " ")}
}
