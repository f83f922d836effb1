package cli

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// API holds the flags that the commands for the REST API share.
type API struct {
	Server remote.Options
	AsJSON bool

	dryRun     bool
	ifRevision uint64
}

// Reads adds the shared flags. Call it last, so that help lists a command's own first.
func (a *API) Reads(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.AsJSON, "json", false, "print the answer as JSON")
	return a.connects(cmd)
}

// Writes is reads for a command that makes a change.
func (a *API) Writes(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.dryRun, "dry-run", false, "change nothing, and show who would gain or lose access")
	cmd.Flags().Uint64Var(&a.ifRevision, "if-revision", 0, "fail if what is written has changed since this `revision`")
	return a.Reads(cmd)
}

func (a *API) connects(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().SortFlags = false
	a.Server.AddFlags(cmd.Flags())
	cmd.PreRunE = refuseEmptyNarrowing
	return cmd
}

// refuseEmptyNarrowing keeps an unset shell variable from widening a list, an export or a question to everyone.
func refuseEmptyNarrowing(cmd *cobra.Command, _ []string) error {
	for _, name := range []string{"within", "overlaps", "principal", "client"} {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return UsageError(cmd, fmt.Errorf("--%s is empty; give it a value, or leave it out", name))
		}
	}
	return nil
}

func (a *API) Do(cmd *cobra.Command, request restclient.Request, answer any) error {
	client, err := a.Server.Connect()
	if err != nil {
		return err
	}
	defer output.StartProgress(cmd.ErrOrStderr(), "waiting for the server", 0).Stop()
	return client.Do(cmd.Context(), request, answer)
}

// Ask reads the answer into view. With --json it also prints it as the server gave it.
func (a *API) Ask(cmd *cobra.Command, request restclient.Request, view any) error {
	var answer json.RawMessage
	if err := a.Do(cmd, request, &answer); err != nil {
		return err
	}
	if err := json.Unmarshal(answer, view); err != nil || !a.AsJSON {
		return err
	}
	return output.JSON(cmd.OutOrStdout(), answer)
}

// Submit makes a change, and prints its warnings or, on a dry run, its impact.
// done says that it was made and is still to be reported.
func (a *API) Submit(cmd *cobra.Command, request restclient.Request) (result restapi.Result, done bool, err error) {
	if a.dryRun {
		query := url.Values{"dry_run": {"true"}}
		maps.Copy(query, request.Query)
		request.Query = query
	}
	if cmd.Flags().Changed("if-revision") {
		request.IfMatch = EntityTag(a.ifRevision)
	}
	if err := a.Ask(cmd, request, &result); err != nil || a.AsJSON {
		return result, false, err
	}
	if err := PrintResult(cmd, result); err != nil {
		return result, false, err
	}
	if a.dryRun {
		fmt.Fprintln(cmd.OutOrStdout(), "This was a dry run: nothing has changed.")
	}
	return result, !a.dryRun, nil
}

// Change is submit, with a line that says what was done.
func (a *API) Change(cmd *cobra.Command, request restclient.Request, what string) error {
	result, done, err := a.Submit(cmd, request)
	if done {
		return reportDone(cmd, result, what)
	}
	return err
}

func reportDone(cmd *cobra.Command, r restapi.Result, what string) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s (revision %d)\n", output.Text(what), r.Revision)
	return err
}

// EntityTag returns a revision in the form of the If-Match header.
func EntityTag(revision uint64) string { return fmt.Sprintf(`"%d"`, revision) }
