package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/policies"
)

// principalView is an item of GET /v1/principals.
type principalView struct {
	policies.Principal
	HasPassword bool   `json:"has_password"`
	Revision    uint64 `json:"revision"`
}

func principalPath(name string) string { return "/v1/principals/" + url.PathEscape(name) }

func newPrincipalsCommand() *cobra.Command {
	return listing("principals", "Manage the accounts that MQTT clients log in as", `  telos principals
  telos principals add vehicle2342 --role car
  telos principals import mosquitto.passwd --role car`, newPrincipalsListCommand,
		newPrincipalsAddCommand(), newPrincipalsSetCommand(), newPrincipalsRemoveCommand(), newPrincipalsImportCommand())
}

func newPrincipalsListCommand() *cobra.Command {
	var api apiCall
	return api.reads(&cobra.Command{
		Use:     "list",
		Short:   "List principals with their roles",
		Example: "  telos principals list --json",
		Args:    operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return apiList[principalView]{
				path: "/v1/principals", none: `There are no principals. "telos principals add" makes one.`,
				header: []string{"NAME", "ROLES", "PASSWORD", "REVISION"},
				rows: eachRow(func(p principalView) []string {
					return []string{p.Name, output.List(p.Roles), map[bool]string{true: "set", false: "none"}[p.HasPassword], fmt.Sprint(p.Revision)}
				}),
			}.print(cmd, &api)
		},
	})
}

func newPrincipalsAddCommand() *cobra.Command {
	var (
		api      apiCall
		roles    []string
		password passwordSource
	)
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Make a principal, asking for its password",
		Long: `Make a principal, asking for its password. Once one exists, anonymous MQTT clients are
shut out, unless the server runs with --allow-anonymous.`,
		Example: `  telos principals add vehicle2342 --role car
  telos principals add billing --role billing --password-stdin < secret.txt
  telos principals add lab --role research --no-password   # it logs in by certificate`,
		Args:              operands("NAME"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			request := remote.Request{Path: principalPath(args[0])}
			err := api.do(cmd, request, nil)
			if err == nil {
				return remote.Errorf(remote.StatusConflict, `there is a principal %q already; change it with "telos principals set"`, args[0])
			}
			if refusal, ok := errors.AsType[*remote.Error](err); !ok || refusal.HTTP != http.StatusNotFound {
				return err
			}
			password.prompt = !password.given()
			secret, err := password.read(cmd)
			if err != nil {
				return err
			}
			if len(roles) == 0 {
				printWarnings(cmd, []string{"without --role it can log in and do nothing else"})
			}
			request.Method, request.Body = http.MethodPut, map[string]any{"password": secret, "roles": roles}
			return api.change(cmd, request, "added the principal "+args[0])
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil, "its `roles`, from the policy")
	completeFlags(cmd, api.completeRoles(), "role")
	password.addFlags(cmd)
	return api.writes(cmd)
}

func newPrincipalsSetCommand() *cobra.Command {
	var (
		api      apiCall
		roles    []string
		password passwordSource
	)
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: "Change a principal's roles or password, and keep the rest",
		Example: `  telos principals set billing --role billing,research --dry-run
  telos principals set billing --password-prompt`,
		Args:              operands("NAME"),
		ValidArgsFunction: completeInTurn(api.completePrincipals(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !password.given() && !cmd.Flags().Changed("role") {
				return usageError(cmd, errors.New("give --role, or one of the password flags"))
			}
			request, current := remote.Request{Path: principalPath(args[0])}, principalView{}
			if err := api.do(cmd, request, &current); err != nil {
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
			request.Method, request.Header = http.MethodPut, ifMatch(current.Revision)
			request.Body = map[string]any{"password": secret, "roles": roles}
			return api.change(cmd, request, "changed the principal "+args[0])
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil, "all of its `roles`; '' for none")
	completeFlags(cmd, api.completeRoles(), "role")
	password.addFlags(cmd)
	return api.writes(cmd)
}

func newPrincipalsRemoveCommand() *cobra.Command {
	var api apiCall
	return api.writes(&cobra.Command{
		Use:               "remove NAME",
		Short:             "Remove a principal, with its sessions and presubscriptions",
		Example:           "  telos principals remove vehicle2342",
		Args:              operands("NAME"),
		ValidArgsFunction: completeInTurn(api.completePrincipals(), cobra.NoFileCompletions),
		RunE: func(cmd *cobra.Command, args []string) error {
			return api.change(cmd, remote.Request{Method: http.MethodDelete, Path: principalPath(args[0])}, "removed the principal "+args[0])
		},
	})
}

func newPrincipalsImportCommand() *cobra.Command {
	var (
		api      apiCall
		roles    []string
		encoding string
	)
	cmd := &cobra.Command{
		Use:     "import FILE",
		Short:   "Make a principal of each line of a Mosquitto password file, or of none",
		Example: "  telos principals import /etc/mosquitto/passwd --role car",
		Args:    operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			query := queryOf("roles", output.List(roles), "encoding", encoding)
			request := remote.Request{Method: http.MethodPost, Path: "/v1/principals/import", Query: query}
			return api.upload(cmd, args[0], "principal", request)
		},
	}
	cmd.Flags().StringSliceVar(&roles, "role", nil, "the `roles` of all in the file (default: those who exist keep theirs)")
	completeFlags(cmd, api.completeRoles(), "role")
	addEncodingFlag(cmd, &encoding)
	return api.writes(cmd)
}
