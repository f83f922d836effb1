package consent

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

// NewReserveCommand returns "telos reserve".
func NewReserveCommand() *cobra.Command {
	var (
		api             cli.API
		allow, prohibit []string
		expires         cli.TimeFlag
		note            string
		remove          bool
	)
	cmd := &cobra.Command{
		Use:   "reserve FILTER",
		Short: "Say which purposes a filter's messages may be delivered for",
		Long: `Say which purposes a filter's messages may be delivered for. If the filter is reserved
already, this replaces that whole reservation, including its expiry and note. It does not lift a
withdrawal of consent; "telos withdraw --lift" does that.`,
		Example: `  telos reserve 'cars/7/location/#' --allow operational,marketing --prohibit marketing/individualized
  telos reserve 'cars/7/trips/#' --allow research --expires 90d --note 'consent form 12'
  telos reserve 'cars/7/camera/#' --allow ''   # for no purpose at all
  telos reserve 'cars/7/trips/#' --remove --dry-run`,
		Args:              cli.Operands("FILTER"),
		ValidArgsFunction: cli.CompleteInTurn(api.CompleteFilters(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			filter := cli.FilterOperand(args[0])
			request := restclient.Request{
				Method: http.MethodDelete, Path: "/v1/reservations", Body: map[string]any{"filter": filter},
			}
			if remove {
				return api.Change(cmd, request, "removed the reservation on "+filter)
			}
			if !cmd.Flags().Changed("allow") && !cmd.Flags().Changed("prohibit") {
				return cli.UsageError(cmd,
					errors.New("give --allow, --prohibit or --remove; --allow '' reserves for no purpose at all"))
			}
			request.Method = http.MethodPut
			request.Body = map[string]any{
				"filter": filter, "allow": allow, "prohibit": prohibit, "expires_at": expires.At, "note": note,
			}
			return api.Change(cmd, request, "reserved "+filter)
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&allow, "allow", nil, "`purposes` to allow; each includes the purposes below it")
	flags.StringSliceVar(&prohibit, "prohibit", nil, "`purposes` to prohibit, even if another reservation allows them")
	flags.Var(&expires, "expires", "time, date or span (30d) after which the reservation allows nothing")
	flags.StringVar(&note, "note", "", "`text` to keep with the reservation, such as where the consent was given")
	flags.BoolVar(&remove, "remove", false, "remove the reservation, which may leave its topics open to all")
	for _, term := range []string{"allow", "prohibit", "expires", "note"} {
		cmd.MarkFlagsMutuallyExclusive("remove", term)
	}
	cli.CompleteFlags(cmd, api.CompletePurposes(), "allow", "prohibit")
	return api.WithWriteFlags(cmd)
}

// NewWithdrawCommand returns "telos withdraw".
func NewWithdrawCommand() *cobra.Command {
	var (
		api        cli.API
		list, lift bool
		note       string
	)
	cmd := &cobra.Command{
		Use:   "withdraw FILTER PURPOSE...",
		Short: "Withdraw consent to purposes; list or lift withdrawals",
		Long: `Withdraw consent to purposes on a filter. Once this command returns, no message under the
filter is delivered for those purposes. No reservation, present or future, can allow them again
until the withdrawal is lifted.`,
		Example: `  telos withdraw 'cars/7/#' marketing research --note 'letter of 3 May'
  telos withdraw 'cars/7/#' '*'              # every purpose
  telos withdraw --list 'cars/#'
  telos withdraw --lift 'cars/7/#' research  # name no purpose to lift them all`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case list:
				return cli.Operands("[FILTER]")(cmd, args)
			case lift:
				return cli.Operands("FILTER", "[PURPOSE...]")(cmd, args)
			}
			return cli.Operands("FILTER", "PURPOSE...")(cmd, args)
		},
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			filters := api.CompleteFilters()
			if list || lift {
				filters = api.Complete("/v1/withdrawals", "filter")
			}
			return cli.CompleteInTurn(filters, api.CompletePurposes())(cmd, args, typed)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if list {
				return withdrawalList(cli.OptionalOperand(args, 0)).Print(cmd, &api)
			}
			filter, purposes := cli.FilterOperand(args[0]), strings.Join(args[1:], ",")
			body := map[string]any{"filter": filter}
			if purposes != "" {
				body["purposes"] = strings.Split(purposes, ",")
			}
			if note != "" {
				body["note"] = note
			}
			request, what := restclient.Request{Method: http.MethodPost, Path: "/v1/withdrawals", Body: body},
				"withdrew "+purposes
			if lift {
				request.Method, what = http.MethodDelete, strings.TrimSuffix("lifted the withdrawal of "+purposes,
					" of ")
			}
			return api.Change(cmd, request, what+" on "+filter)
		},
	}
	cmd.Flags().BoolVar(&list, "list", false, "list the withdrawals, or those that share a topic with FILTER")
	cmd.Flags().BoolVar(&lift, "lift", false, "lift the withdrawal on FILTER, or only that of the purposes named")
	cmd.Flags().StringVar(&note, "note", "",
		"`text` to keep with the withdrawal, such as how the consent was withdrawn")
	api.WithWriteFlags(cmd).MarkFlagsMutuallyExclusive("list", "lift")
	cmd.MarkFlagsMutuallyExclusive("note", "list")
	cmd.MarkFlagsMutuallyExclusive("note", "lift")
	return cmd
}

func withdrawalList(filter string) cli.List[policies.Withdrawal] {
	return cli.List[policies.Withdrawal]{
		Path: "/v1/withdrawals", Query: restclient.Query("overlaps", filter), None: "No withdrawals found.",
		Header: []string{"FILTER", "WITHDRAWN", "REVISION"},
		Rows: cli.EachRow(func(w policies.Withdrawal) []string {
			row := []string{string(w.Filter), output.List(w.Purposes), fmt.Sprint(w.Revision)}
			if w.Note != "" { // a NOTE column would break the scripts that read this table
				row = append(row, "note="+w.Note)
			}
			return row
		}),
	}
}

// NewPresubscribeCommand returns "telos presubscribe".
func NewPresubscribeCommand() *cobra.Command {
	var (
		api          cli.API
		principal    string
		list, remove bool
	)
	cmd := &cobra.Command{
		Use:   "presubscribe CLIENT FILTER PURPOSE",
		Short: "Give a purpose to the subscription of a client that cannot name one",
		Long: `Give a purpose to a client that subscribes without one, so that its program needs no change.
The purpose applies when the client subscribes to exactly this filter. It also applies to a
subscription that the client has already.`,
		Example: `  telos presubscribe dashboard 'cars/#' operational/routing
  telos presubscribe --list
  telos presubscribe --remove dashboard 'cars/#'`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case list:
				return cli.Operands("[CLIENT]")(cmd, args)
			case remove:
				return cli.Operands("CLIENT", "FILTER", "[PURPOSE]")(cmd, args)
			}
			return cli.Operands("CLIENT", "FILTER", "PURPOSE")(cmd, args)
		},
		ValidArgsFunction: cli.CompleteInTurn(api.CompleteClients(), api.CompleteFilters(), api.CompletePurposes(),
			cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			if list {
				return presubscriptionList(cli.OptionalOperand(args, 0), principal).Print(cmd, &api)
			}
			body := map[string]string{
				"client": args[0], "filter": cli.FilterOperand(args[1]), "purpose": cli.OptionalOperand(args, 2),
			}
			request, subject := restclient.Request{Method: http.MethodDelete, Path: "/v1/presubscriptions", Body: body},
				args[0]+" to "+body["filter"]
			if remove {
				return api.Change(cmd, request, "removed the presubscription of "+subject)
			}
			request.Method, body["principal"] = http.MethodPut, principal
			return api.Change(cmd, request, "presubscribed "+subject+" for "+args[2])
		},
	}
	cmd.Flags().StringVar(&principal, "principal", "",
		"`name` of the client's principal (default: the one that its session has)")
	cmd.Flags().BoolVar(&list, "list", false, "list the presubscriptions, or those of CLIENT")
	cmd.Flags().BoolVar(&remove, "remove", false, "remove the presubscription")
	cmd.MarkFlagsMutuallyExclusive("list", "remove")
	cmd.MarkFlagsMutuallyExclusive("principal", "remove")
	cli.CompleteFlags(cmd, api.CompletePrincipals(), "principal")
	return api.WithWriteFlags(cmd)
}

func presubscriptionList(client, principal string) cli.List[policies.Presubscription] {
	return cli.List[policies.Presubscription]{
		Path: "/v1/presubscriptions", Query: restclient.Query("client", client, "principal", principal),
		None:   "No presubscriptions found.",
		Header: []string{"CLIENT", "FILTER", "PURPOSE", "PRINCIPAL", "REVISION"},
		Rows: cli.EachRow(func(p policies.Presubscription) []string {
			return []string{p.Client, string(p.Filter), string(p.Purpose), p.Principal, fmt.Sprint(p.Revision)}
		}),
	}
}
