package access

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewTokensCommand returns "telos tokens".
func NewTokensCommand() *cobra.Command {
	return cli.ListingCommand("tokens", "Manage the tokens of the REST API", `  telos tokens
  telos tokens create dpo --scope auditor --expires 90d
  telos tokens revoke dpo`, newTokensListCommand, newTokensCreateCommand(), newTokensRevokeCommand())
}

func newTokensListCommand() *cobra.Command {
	var api cli.API
	return api.WithReadFlags(&cobra.Command{
		Use:     "list",
		Short:   "List tokens, without their secrets",
		Example: "  telos tokens list --json",
		Args:    cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.List[restapi.TokenView]{
				Path: "/v1/tokens", None: `There are no tokens beside the admin token. "telos tokens ` +
					`create" makes one.`,
				Header: []string{"NAME", "SCOPE", "FILTERS", "EXPIRES", "REVISION"},
				Rows: cli.EachRow(func(t restapi.TokenView) []string {
					return []string{
						t.Name, t.Scope, output.List(t.Filters), cli.ExpiryCell(t.ExpiresAt), fmt.Sprint(t.Revision),
					}
				}),
			}.Print(cmd, &api)
		},
	})
}

func newTokensCreateCommand() *cobra.Command {
	var (
		api     cli.API
		scope   string
		filters []string
		expires cli.TimeFlag
	)
	cmd := &cobra.Command{
		Use:   "create NAME",
		Short: "Make a token and print it; it cannot be shown again",
		Long:  "Make a token and print it. It cannot be shown again. Only the token goes to standard output.",
		Example: `  telos tokens create dpo --scope auditor --expires 90d
  telos tokens create consent-app --scope reservations --filter 'cars/#' > consent-app.token`,
		Args:              cli.Operands("NAME"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			for i := range filters {
				filters[i] = cli.FilterOperand(filters[i])
			}
			body := map[string]any{"name": args[0], "scope": scope, "filters": filters, "expires_at": expires.At}
			result, done, err := api.Submit(cmd, restclient.Request{
				Method: http.MethodPost, Path: "/v1/tokens", Body: body,
			})
			if done {
				cmd.PrintErrf("made the token %s (revision %d); it cannot be shown again\n", args[0], result.Revision)
				_, err = fmt.Fprintln(cmd.OutOrStdout(), result.Token)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&scope, "scope", "",
		"what the token may do: admin, reservations, auditor or bundle (required)")
	cmd.Flags().StringArrayVar(&filters, "filter", nil,
		"with --scope reservations, a `filter` in which the token may reserve and withdraw; may be repeated")
	cmd.Flags().Var(&expires, "expires", "time, date or span (90d) after which the token is refused")
	cobra.CheckErr(cmd.MarkFlagRequired("scope"))
	cli.CompleteFlags(cmd, cli.CompleteWords("admin", "reservations", "auditor", "bundle"), "scope")
	cli.CompleteFlags(cmd, api.CompleteFilters(), "filter")
	return api.WithWriteFlags(cmd)
}

func newTokensRevokeCommand() *cobra.Command {
	var api cli.API
	return api.WithWriteFlags(&cobra.Command{
		Use:               "revoke NAME",
		Short:             "Revoke a token, with immediate effect",
		Example:           "  telos tokens revoke dpo",
		Args:              cli.Operands("NAME"),
		ValidArgsFunction: cli.CompleteInTurn(api.Complete("/v1/tokens", "name"), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			return api.Change(cmd, restclient.Request{Method: http.MethodDelete,
				Path: "/v1/tokens/" + url.PathEscape(args[0])}, "revoked the token "+args[0])
		},
	})
}
