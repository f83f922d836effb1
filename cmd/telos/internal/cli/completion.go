package cli

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// Complete offers one field of the items on the first page of a list. A server that is slow or absent offers nothing.
func (a *API) Complete(path, field string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
		client, err := a.Server.Connect()
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Second)
		defer cancel()
		query, earlier := url.Values{}, ""
		if levels := strings.LastIndex(typed, "/"); field == "filter" && levels >= 0 {
			query.Set("within", typed[:levels]+"/#")
		} else if path == "/v1/purposes" || path == "/v1/roles" { // several may be given, with commas between them
			earlier = typed[:strings.LastIndex(typed, ",")+1]
		}
		var page restapi.Page[map[string]any]
		_ = client.Get(ctx, path, query, &page) // a failure leaves the page empty
		for _, item := range page.Items {
			if value, _ := item[field].(string); strings.HasPrefix(earlier+value, typed) &&
				output.Text(value) == value {
				offers = append(offers, earlier+value)
			}
		}
		return slices.Compact(offers), cobra.ShellCompDirectiveNoFileComp
	}
}

// CompletePurposes offers the declared purposes.
func (a *API) CompletePurposes() cobra.CompletionFunc { return a.Complete("/v1/purposes", "name") }

// CompleteRoles offers the roles of the policy.
func (a *API) CompleteRoles() cobra.CompletionFunc { return a.Complete("/v1/roles", "name") }

// CompleteClients offers the client ids that have a session.
func (a *API) CompleteClients() cobra.CompletionFunc { return a.Complete("/v1/clients", "id") }

// CompleteFilters offers the filters that are reserved.
func (a *API) CompleteFilters() cobra.CompletionFunc {
	return a.Complete("/v1/reservations", "filter")
}

// CompletePrincipals offers the names of the principals.
func (a *API) CompletePrincipals() cobra.CompletionFunc {
	return a.Complete("/v1/principals", "name")
}

// CompleteWords offers a fixed set of words.
func CompleteWords(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

// CompleteInTurn completes each argument by the function in its place, and any further ones by the last.
func CompleteInTurn(each ...cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		return each[min(len(args), len(each)-1)](cmd, args, typed)
	}
}

// CompleteFlags completes the values of the named flags.
func CompleteFlags(cmd *cobra.Command, complete cobra.CompletionFunc, flags ...string) {
	for _, flag := range flags {
		if err := cmd.RegisterFlagCompletionFunc(flag, complete); err != nil {
			panic(err) // there is no such flag
		}
	}
}
