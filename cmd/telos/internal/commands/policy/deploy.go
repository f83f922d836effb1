package policy

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

func writePolicy(cmd *cobra.Command, api *cli.API, request restclient.Request) error {
	result, done, err := api.Write(cmd, request)
	if done {
		fmt.Fprintln(cmd.OutOrStdout(), "the policy is in force at revision", result.Revision)
	}
	return err
}

func putPolicyRequest(modules map[string]string) restclient.Request {
	return restclient.Request{Method: http.MethodPut, Path: "/v1/policy", Body: map[string]any{"modules": modules}}
}

func newPolicyPushCommand() *cobra.Command {
	var api cli.API
	cmd := &cobra.Command{
		Use:   "push [PATH]",
		Short: "Replace the server's whole policy with a folder or file of Rego",
		Example: `  telos policy push policy
  telos policy push policy --if-revision 12   # unless someone else has pushed since`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			return writePolicy(cmd, &api, putPolicyRequest(source.modules))
		},
	}
	return api.WithWriteFlags(cmd)
}

func newPolicyRollbackCommand() *cobra.Command {
	var api cli.API
	cmd := &cobra.Command{
		Use:   "rollback [REVISION]",
		Short: "Put an earlier policy back in force, as a new revision",
		Long: `Put the policy that was in force at REVISION back in force, as a new revision. Without REVISION
it is the one before the current one. Reservations and withdrawals stay as they are.`,
		Example: `  telos policy rollback
  telos policy rollback 12 --dry-run`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			body := map[string]uint64{}
			if len(args) > 0 {
				revision, err := strconv.ParseUint(args[0], 10, 63)
				if err != nil || revision == 0 {
					return cli.UsageError(cmd,
						errors.New(`a revision is a number from 1; "telos policy history" lists them`))
				}
				body["revision"] = revision
			}
			return writePolicy(cmd, &api, restclient.Request{
				Method: http.MethodPost, Path: "/v1/policy/rollback", Body: body,
			})
		},
	}
	return api.WithWriteFlags(cmd)
}

func newPolicyHistoryCommand() *cobra.Command {
	var api cli.API
	// These are the fields of a change that --json prints.
	type version struct {
		Revision uint64    `json:"revision"`
		Time     time.Time `json:"time"`
		Author   string    `json:"author"`
		Via      string    `json:"via"`
		Modules  []string  `json:"modules"`
	}
	cmd := &cobra.Command{
		Use:     "history",
		Short:   "List the revisions that changed the policy, newest first",
		Example: "  telos policy history",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			versions, err := cli.FetchList[version](cmd, &api, "/v1/policy/history", nil, 0)
			if err != nil {
				return err
			}
			if api.AsJSON {
				return output.JSON(cmd.OutOrStdout(), versions)
			}
			rows := [][]string{{"REVISION", "TIME", "AUTHOR", "VIA", "FILES"}}
			for _, v := range versions {
				files := strings.Join(v.Modules, ", ")
				rows = append(rows, []string{fmt.Sprint(v.Revision), output.Time(v.Time), v.Author, v.Via, files})
			}
			return output.Table(cmd.OutOrStdout(), rows)
		},
	}
	return api.WithReadFlags(cmd)
}
