package inspect

import (
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

// NewExplainCommand returns "telos explain".
func NewExplainCommand() *cobra.Command {
	var (
		api               cli.API
		client, principal string
		revision          uint64
		at                = cli.TimeFlag{Past: true}
	)
	cmd := &cobra.Command{
		Use:   "explain TOPIC [PURPOSE]",
		Short: "Say whether a topic is delivered for a purpose, and why",
		Long: fmt.Sprintf(`Say whether a topic is delivered for a purpose, and which reservations decide it.
Without PURPOSE it answers for a subscription that names none.

The exit status is 0 if it is delivered and %d if it is not.`, exit.NotDelivered),
		Example: `  telos explain cars/7/location marketing/analytics
  telos explain cars/7/location operational/billing --principal billing
  telos explain cars/7/location research --at 24h   # as things stood a day ago`,
		Args:              cli.Operands("TOPIC", "[PURPOSE]"),
		ValidArgsFunction: cli.CompleteInTurn(cobra.NoFileCompletions, api.CompletePurposes(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			question := map[string]any{
				"topic": args[0], "purpose": cli.OptionalOperand(args, 1), "client": client, "principal": principal,
				"at": at.At,
			}
			if cmd.Flags().Changed("revision") {
				question["revision"] = revision
			}
			var x policies.Explanation
			err := api.Ask(cmd, restclient.Request{Method: http.MethodPost, Path: "/v1/explain", Body: question}, &x)
			if err == nil && !api.AsJSON {
				cli.PrintWarnings(cmd, x.Warnings)
				err = printExplanation(cmd.OutOrStdout(), x)
			}
			if err == nil && !x.Allowed {
				return exit.Errorf(exit.NotDelivered, "not delivered (%s)", output.Text(string(x.Reason)))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&principal, "principal", "", "also check the roles of the principal with this `name`")
	cmd.Flags().StringVar(&client, "client", "", "also check the roles of the session with this client `id`")
	cmd.Flags().Uint64Var(&revision, "revision", 0, "answer as of this `revision`")
	cmd.Flags().Var(&at, "at", "answer as of this time or date, or this long (24h) ago")
	cli.CompleteFlags(cmd, api.CompletePrincipals(), "principal")
	cli.CompleteFlags(cmd, api.CompleteClients(), "client")
	return api.WithReadFlags(cmd)
}

func printExplanation(w io.Writer, x policies.Explanation) error {
	verdict := "Denied"
	if x.Allowed {
		verdict = "Allowed"
	}
	if _, err := fmt.Fprintf(w, "%s at revision %d: %s.\n", verdict, x.Revision, output.Text(x.Detail)); err != nil ||
		len(x.Reservations) == 0 {
		return err
	}
	rows := [][]string{{"KIND", "FILTER", "ALLOW", "PROHIBIT", "EFFECT", "REVISION"}}
	for _, m := range x.Reservations {
		kind := "reservation"
		if m.Withdrawal {
			kind = "withdrawal"
		} else if m.Expired {
			kind = "expired reservation"
		}
		rows = append(rows, []string{
			kind, string(m.Filter), output.List(m.Allow), output.List(m.Prohibit), string(m.Effect),
			fmt.Sprint(m.Revision),
		})
	}
	fmt.Fprintln(w)
	return output.Table(w, rows)
}
