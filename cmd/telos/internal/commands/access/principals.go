package access

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

func principalPath(name string) string { return "/v1/principals/" + url.PathEscape(name) }

// NewPrincipalsCommand returns "telos principals".
func NewPrincipalsCommand() *cobra.Command {
	return cli.ListingCommand("principals", "Manage the accounts that MQTT clients log in as", `  telos principals
  telos principals add vehicle2342 --role car
  telos principals generate cars.txt secrets.csv --role car
  telos principals import mosquitto.passwd --role car`, newPrincipalsListCommand,
		newPrincipalsAddCommand(), newPrincipalsSetCommand(), newPrincipalsRemoveCommand(),
		newPrincipalsGenerateCommand(), newPrincipalsImportCommand())
}

func newPrincipalsListCommand() *cobra.Command {
	var api cli.API
	return api.WithReadFlags(&cobra.Command{
		Use:     "list",
		Short:   "List principals with their roles",
		Example: "  telos principals list --json",
		Args:    cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.List[restapi.PrincipalView]{
				Path: "/v1/principals", None: `There are no principals. "telos principals add" makes one.`,
				Header: []string{"NAME", "ROLES", "PASSWORD", "REVISION"},
				Rows: cli.EachRow(func(p restapi.PrincipalView) []string {
					return []string{
						p.Name, output.List(p.Roles), map[bool]string{true: "set", false: "none"}[p.HasPassword],
						fmt.Sprint(p.Revision),
					}
				}),
			}.Print(cmd, &api)
		},
	})
}

func newPrincipalsAddCommand() *cobra.Command {
	var (
		api      cli.API
		roles    []string
		password passwordSource
	)
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Make a principal, asking for its password",
		Long: `Make a principal, asking for its password. As soon as there is a principal, anonymous MQTT
clients are refused, unless the server runs with --allow-anonymous.`,
		Example: `  telos principals add vehicle2342 --role car
  telos principals add billing --role billing --password-stdin < secret.txt
  telos principals add lab --role research --no-password   # it logs in by certificate`,
		Args:              cli.Operands("NAME"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			request := restclient.Request{Path: principalPath(args[0])}
			err := api.Do(cmd, request, nil)
			if err == nil {
				return exit.Errorf(exit.Conflict,
					`there is a principal %q already; change it with "telos principals set"`, args[0])
			}
			if refusal, ok := errors.AsType[*exit.Error](err); !ok || refusal.HTTP != http.StatusNotFound {
				return err
			}
			password.prompt = !password.given()
			secret, err := password.read(cmd)
			if err != nil {
				return err
			}
			if len(roles) == 0 {
				cli.PrintWarnings(cmd, []string{"without --role it can log in and do nothing else"})
			}
			request.Method, request.Body = http.MethodPut, map[string]any{"password": secret, "roles": roles}
			return api.Change(cmd, request, "added the principal "+args[0])
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil, "the principal's `roles`, which the policy defines")
	cli.CompleteFlags(cmd, api.CompleteRoles(), "role")
	password.addFlags(cmd)
	return api.WithWriteFlags(cmd)
}

func newPrincipalsSetCommand() *cobra.Command {
	var (
		api      cli.API
		roles    []string
		password passwordSource
	)
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: "Change a principal's roles or password, and keep the rest",
		Example: `  telos principals set billing --role billing,research --dry-run
  telos principals set billing --password-prompt`,
		Args:              cli.Operands("NAME"),
		ValidArgsFunction: cli.CompleteInTurn(api.CompletePrincipals(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !password.given() && !cmd.Flags().Changed("role") {
				return cli.UsageError(cmd, errors.New("give --role, or one of the password flags"))
			}
			request, current := restclient.Request{Path: principalPath(args[0])}, restapi.PrincipalView{}
			if err := api.Do(cmd, request, &current); err != nil {
				return err
			}
			secret, err := password.read(cmd)
			if err != nil {
				return err
			}
			if !cmd.Flags().Changed("role") {
				roles = current.Roles
			}
			// The precondition keeps this from handing back a role that someone took away during the prompt.
			request.Method, request.IfMatch = http.MethodPut, cli.EntityTag(current.Revision)
			request.Body = map[string]any{"password": secret, "roles": roles}
			return api.Change(cmd, request, "changed the principal "+args[0])
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil, "`roles` that replace the present ones; '' for none")
	cli.CompleteFlags(cmd, api.CompleteRoles(), "role")
	password.addFlags(cmd)
	return api.WithWriteFlags(cmd)
}

func newPrincipalsRemoveCommand() *cobra.Command {
	var api cli.API
	return api.WithWriteFlags(&cobra.Command{
		Use:               "remove NAME",
		Short:             "Remove a principal, with its sessions and presubscriptions",
		Example:           "  telos principals remove vehicle2342",
		Args:              cli.Operands("NAME"),
		ValidArgsFunction: cli.CompleteInTurn(api.CompletePrincipals(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			return api.Change(cmd, restclient.Request{Method: http.MethodDelete, Path: principalPath(args[0])},
				"removed the principal "+args[0])
		},
	})
}

func newPrincipalsImportCommand() *cobra.Command {
	var (
		api      cli.API
		roles    []string
		encoding string
	)
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Import principals from a Mosquitto password file",
		Long: `Make a principal of each line of a Mosquitto password file (- for standard input).
If any line is wrong, nothing is imported.`,
		Example: "  telos principals import /etc/mosquitto/passwd --role car",
		Args:    cli.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			query := restclient.Query("roles", output.List(roles), "encoding", encoding)
			request := restclient.Request{Method: http.MethodPost, Path: "/v1/principals/import", Query: query}
			return api.Upload(cmd, args[0], "principal", request)
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil,
		"`roles` for every principal in the file (default: existing principals keep theirs)")
	cli.CompleteFlags(cmd, api.CompleteRoles(), "role")
	cli.AddEncodingFlag(cmd, &encoding)
	return api.WithWriteFlags(cmd)
}
