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
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

func newPolicyDiffCommand() *cobra.Command {
	var (
		api      cli.API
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
			changed, err := diffPolicy(cmd, &api, source.modules)
			if err == nil && changed && exitCode {
				return errors.New("the server's policy differs")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&exitCode, "exit-code", false, "exit with status 1 if there is a difference")
	return api.WithReadFlags(cmd)
}

// diffPolicy prints how modules differ from the server's policy, and what a dry run of pushing them shows.
func diffPolicy(cmd *cobra.Command, api *cli.API, modules map[string]string) (changed bool, err error) {
	var current restapi.PolicySource
	err = api.Do(cmd, restclient.Request{Path: "/v1/policy"}, &current)
	if err != nil {
		return false, err
	}
	patch := diffModules(current.Modules, modules)
	changed = patch != ""
	result := restapi.Result{DryRun: true, Impact: []restapi.Impact{}}
	if changed {
		request := putPolicyRequest(modules)
		request.Query = restclient.Query("dry_run", "true")
		err = api.Do(cmd, request, &result)
		if err != nil {
			return changed, err
		}
	}
	result.Revision = current.Revision
	out := cmd.OutOrStdout()
	switch {
	case api.AsJSON:
		result.Warnings = append([]string{}, result.Warnings...)
		return changed, output.JSON(out, struct {
			restapi.Result
			Diff string `json:"diff"`
		}{result, patch})
	case changed:
		fmt.Fprintf(out, "%s\nCompared with the policy of revision %d.\n", output.Printable(patch), current.Revision)
		return changed, cli.PrintResult(cmd, result)
	default:
		fmt.Fprintf(out, "The server has this policy already, since revision %d.\n", current.Revision)
	}
	return changed, nil
}

// diffModules returns a unified diff, or "" if the two differ only in their text encoding.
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
