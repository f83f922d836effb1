package policy

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// policyWrite holds the flags of the commands that change the policy.
type policyWrite struct {
	server         remote.Options
	dryRun, asJSON bool
	ifRevision     uint64
}

func (w *policyWrite) addFlags(cmd *cobra.Command) {
	w.server.AddFlags(cmd.Flags())
	cmd.Flags().BoolVar(&w.dryRun, "dry-run", false, "change nothing, and show who would gain or lose access")
	cmd.Flags().BoolVar(&w.asJSON, "json", false, "print the answer as JSON")
	cmd.Flags().Uint64Var(&w.ifRevision, "if-revision", 0, "fail unless the policy in force is still that of this `revision`")
}

func (w *policyWrite) send(cmd *cobra.Command, client *restclient.Client, request restclient.Request) (result restapi.Result, err error) {
	if w.dryRun {
		request.Query = url.Values{"dry_run": {"true"}}
	}
	if cmd.Flags().Changed("if-revision") {
		request.IfMatch = cli.EntityTag(w.ifRevision)
	}
	err = client.Do(cmd.Context(), request, &result)
	return result, err
}

func (w *policyWrite) run(cmd *cobra.Command, request restclient.Request) error {
	client, err := w.server.Connect()
	if err != nil {
		return err
	}
	result, err := w.send(cmd, client, request)
	switch {
	case err != nil:
		return err
	case w.asJSON:
		return output.JSON(cmd.OutOrStdout(), result)
	}
	if err := cli.PrintResult(cmd, result); err != nil || w.dryRun {
		return err
	}
	fmt.Fprintln(cmd.OutOrStdout(), "the policy is in force at revision", result.Revision)
	return nil
}

func putPolicyRequest(modules map[string]string) restclient.Request {
	return restclient.Request{Method: http.MethodPut, Path: "/v1/policy", Body: map[string]any{"modules": modules}}
}

func newPolicyPushCommand() *cobra.Command {
	var write policyWrite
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
			return write.run(cmd, putPolicyRequest(source.modules))
		},
	}
	write.addFlags(cmd)
	return cmd
}

func newPolicyRollbackCommand() *cobra.Command {
	var write policyWrite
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
					return cli.UsageError(cmd, errors.New(`a revision is a number from 1; "telos policy history" lists them`))
				}
				body["revision"] = revision
			}
			return write.run(cmd, restclient.Request{Method: http.MethodPost, Path: "/v1/policy/rollback", Body: body})
		},
	}
	write.addFlags(cmd)
	return cmd
}

func newPolicyHistoryCommand() *cobra.Command {
	var (
		server remote.Options
		asJSON bool
	)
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
			client, err := server.Connect()
			if err != nil {
				return err
			}
			versions, rows := []version{}, [][]string{{"REVISION", "TIME", "AUTHOR", "VIA", "FILES"}}
			for v, err := range restclient.List[version](cmd.Context(), client, "/v1/policy/history", nil) {
				if err != nil {
					return err
				}
				versions = append(versions, v)
				rows = append(rows, []string{fmt.Sprint(v.Revision), v.Time.UTC().Format(time.RFC3339), v.Author, v.Via, strings.Join(v.Modules, ", ")})
			}
			if asJSON {
				return output.JSON(cmd.OutOrStdout(), versions)
			}
			return output.Table(cmd.OutOrStdout(), rows)
		},
	}
	server.AddFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the list as JSON")
	return cmd
}
