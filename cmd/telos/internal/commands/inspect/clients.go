package inspect

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewClientsCommand returns "telos clients".
func NewClientsCommand() *cobra.Command {
	var (
		api       cli.API
		principal string
	)
	cmd := &cobra.Command{
		Use:   "clients [CLIENT]",
		Short: "List MQTT sessions, and what each subscription receives",
		Long: `List MQTT sessions, with a row for each subscription. The column RECEIVES says whether the
subscription gets all, some or none of the topics that its filter matches, or is paused.`,
		Example:           "  telos clients\n  telos clients dashboard --json",
		Args:              cli.Operands("[CLIENT]"),
		ValidArgsFunction: cli.CompleteInTurn(api.CompleteClients(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			return cli.List[restapi.ClientView]{
				Path: "/v1/clients", Query: restclient.Query("client", cli.OptionalOperand(args, 0), "principal",
					principal), None: "No sessions found.",
				Header: []string{"CLIENT", "PRINCIPAL", "STATE", "QUEUED", "DROPPED", "SUBSCRIPTION", "PURPOSE",
					"RECEIVES"}, Rows: sessionRows,
			}.Print(cmd, &api)
		},
	}
	cmd.Flags().StringVar(&principal, "principal", "", "only the sessions of the principal of this `name`")
	cli.CompleteFlags(cmd, api.CompletePrincipals(), "principal")
	return api.WithReadFlags(cmd)
}

func sessionRows(sessions []restapi.ClientView) (rows [][]string) {
	for _, s := range sessions {
		state := "offline"
		if s.Connected {
			state = "connected"
		}
		if s.Node != "" {
			state += " (" + s.Node + ")"
		}
		add := func(filter, purpose, receives string) {
			rows = append(rows, []string{
				s.ID, s.Principal, state, fmt.Sprint(s.Queued), fmt.Sprint(s.Dropped), filter, purpose, receives,
			})
		}
		if len(s.Subscriptions) == 0 {
			add("", "", "")
		}
		for _, sub := range s.Subscriptions {
			filter, purpose := string(sub.Filter), string(sub.Purpose)
			if sub.Group != "" {
				filter = "$share/" + sub.Group + "/" + filter
			}
			if sub.Plain && purpose != "" {
				purpose += " (presubscribed)"
			}
			if sub.Paused {
				sub.Reach = "paused"
			}
			add(filter, purpose, string(sub.Reach))
		}
	}
	return rows
}
