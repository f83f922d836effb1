package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"
	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

func newPolicyDiffCommand() *cobra.Command {
	var (
		write    = policyWrite{dryRun: true}
		exitCode bool
	)
	cmd := &cobra.Command{
		Use:   "diff [PATH]",
		Short: "Show what a push would change, and which subscriptions would gain or lose access",
		Example: `  telos policy diff policy
  telos policy diff policy --exit-code   # fail if the server has drifted from the folder`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			changed, err := diffPolicy(cmd, &write, source.modules)
			if err == nil && changed && exitCode {
				return errors.New("the server's policy differs")
			}
			return err
		},
	}
	write.server.AddFlags(cmd.Flags())
	cmd.Flags().BoolVar(&write.asJSON, "json", false, "print the result as JSON")
	cmd.Flags().BoolVar(&exitCode, "exit-code", false, "exit with status 1 if there is a difference")
	return cmd
}

func diffPolicy(cmd *cobra.Command, write *policyWrite, modules map[string]string) (changed bool, err error) {
	client, err := write.server.Connect()
	if err != nil {
		return false, err
	}
	var current restapi.PolicySource
	if err := client.Get(cmd.Context(), "/v1/policy", nil, &current); err != nil {
		return false, err
	}
	patch, result := diffModules(current.Modules, modules), restapi.Result{DryRun: true, Impact: []restapi.Impact{}}
	if changed = patch != ""; changed {
		if result, err = write.send(cmd, client, putPolicyRequest(modules)); err != nil {
			return changed, err
		}
	}
	out := cmd.OutOrStdout()
	switch result.Revision = current.Revision; {
	case write.asJSON:
		result.Warnings = append([]string{}, result.Warnings...)
		return changed, output.JSON(out, struct {
			restapi.Result
			Diff string `json:"diff"`
		}{result, patch})
	case changed:
		fmt.Fprintf(out, "%s\nCompared with the policy of revision %d.\n", remote.Printable(patch), current.Revision)
		return changed, cli.PrintResult(cmd, result)
	default:
		fmt.Fprintf(out, "The server has this policy already, since revision %d.\n", current.Revision)
	}
	return changed, nil
}

// diffModules returns a unified diff, or "" if the two differ at most in how they were saved.
func diffModules(server, local map[string]string) string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(server)), maps.Keys(local))
	slices.Sort(names)
	var patch strings.Builder
	for _, name := range slices.Compact(names) {
		patch.Write(diff.Diff("server/"+name, []byte(asSaved(server[name])), "local/"+name, []byte(local[name])))
	}
	return patch.String()
}

// asSaved returns a stored module as it would read back from disk.
func asSaved(source string) string {
	if decoded, err := textfile.Decode([]byte(source)); err == nil {
		return decoded
	}
	return source
}
