package cli

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

const dryRunNotice = "This was a dry run: nothing has changed."

// API is how a command calls the REST API. It holds the flags that all such commands share.
type API struct {
	Server remote.Options
	AsJSON bool

	dryRun     bool
	ifRevision uint64
}

// WithServerFlags adds the flags that name the server, and returns cmd. Call it, WithReadFlags or WithWriteFlags after
// adding the command's own flags, so that help lists those first.
func (a *API) WithServerFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().SortFlags = false
	a.Server.AddFlags(cmd.Flags())
	cmd.PreRunE = refuseEmptySelection
	return cmd
}

// AddJSONFlag adds --json.
func (a *API) AddJSONFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.AsJSON, "json", false, "print the answer as JSON")
}

// WithReadFlags adds --json and the flags that name the server.
func (a *API) WithReadFlags(cmd *cobra.Command) *cobra.Command {
	a.AddJSONFlag(cmd)
	return a.WithServerFlags(cmd)
}

// WithWriteFlags adds --dry-run and --if-revision to the flags of WithReadFlags.
func (a *API) WithWriteFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.dryRun, "dry-run", false, "change nothing, and show who would gain or lose access")
	cmd.Flags().Uint64Var(&a.ifRevision, "if-revision", 0,
		"fail if what this would write has been changed since this `revision`")
	return a.WithReadFlags(cmd)
}

// refuseEmptySelection refuses a flag such as --client "$ID" when the variable is unset. The API would take the empty
// value for no selection at all, and answer for every client.
func refuseEmptySelection(cmd *cobra.Command, _ []string) error {
	for _, name := range []string{"within", "overlaps", "principal", "client", "purpose", "purpose-under", "node"} {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return UsageError(cmd, fmt.Errorf("--%s is empty; give it a value, or leave it out", name))
		}
	}
	return nil
}

// connect finds the server, and has the warnings in the headers of its answers printed.
func (a *API) connect(cmd *cobra.Command) (*restclient.Client, error) {
	client, err := a.Server.Connect()
	if err == nil {
		client.Warn = func(warning string) { PrintWarnings(cmd, []string{warning}) }
	}
	return client, err
}

// Open sends a request, and returns its answer for the caller to read and close.
func (a *API) Open(cmd *cobra.Command, request restclient.Request) (*http.Response, error) {
	client, err := a.connect(cmd)
	if err != nil {
		return nil, err
	}
	return client.Open(cmd.Context(), request)
}

// Do sends a request and reads the answer, which may be nil. It prints only progress, and warnings in headers.
func (a *API) Do(cmd *cobra.Command, request restclient.Request, answer any) error {
	client, err := a.connect(cmd)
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

// Write sends a change, with --dry-run and --if-revision applied. It prints the answer as JSON if that was asked for,
// and otherwise its warnings and the impact of a dry run. done is true if the change was made and the caller has yet
// to say so.
func (a *API) Write(cmd *cobra.Command, request restclient.Request) (result restapi.Result, done bool, err error) {
	err = a.Ask(cmd, a.withTerms(cmd, request), &result)
	if err != nil || a.AsJSON {
		return result, false, err
	}
	err = PrintResult(cmd, result)
	return result, err == nil && !a.dryRun, err
}

func (a *API) withTerms(cmd *cobra.Command, request restclient.Request) restclient.Request {
	if a.dryRun {
		query := url.Values{"dry_run": {"true"}}
		maps.Copy(query, request.Query)
		request.Query = query
	}
	if cmd.Flags().Changed("if-revision") {
		request.IfMatch = EntityTag(a.ifRevision)
	}
	return request
}

// Send is Write for an answer with secrets. It prints nothing, so the caller can save them and then call Report.
func (a *API) Send(cmd *cobra.Command, request restclient.Request) (result restapi.Result, err error) {
	err = a.Do(cmd, a.withTerms(cmd, request), &result)
	return result, err
}

// Report prints the result of Send as Change would.
func (a *API) Report(cmd *cobra.Command, result restapi.Result, what string) error {
	if a.AsJSON {
		return output.JSON(cmd.OutOrStdout(), result)
	}
	err := PrintResult(cmd, result)
	switch {
	case err != nil:
	case a.dryRun:
		_, err = fmt.Fprintln(cmd.OutOrStdout(), dryRunNotice)
	default:
		err = reportDone(cmd, result, what)
	}
	return err
}

// Submit is Write, and after a dry run it adds that nothing has changed.
func (a *API) Submit(cmd *cobra.Command, request restclient.Request) (result restapi.Result, done bool, err error) {
	result, done, err = a.Write(cmd, request)
	if err == nil && a.dryRun && !a.AsJSON {
		fmt.Fprintln(cmd.OutOrStdout(), dryRunNotice)
	}
	return result, done, err
}

// Change is Submit, and after a real change it prints what, such as "reserved cars/#", with the new revision.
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
