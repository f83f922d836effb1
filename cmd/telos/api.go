package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/policies"
)

// apiCall holds the flags that the commands for the REST API share.
type apiCall struct {
	server         remote.Options
	asJSON, dryRun bool
	ifRevision     uint64
}

// reads adds the shared flags. Call it last, so that help lists a command's own first.
func (a *apiCall) reads(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.asJSON, "json", false, "print the answer as JSON")
	return a.connects(cmd)
}

// writes is reads for a command that makes a change.
func (a *apiCall) writes(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.dryRun, "dry-run", false, "change nothing, and show who would gain or lose access")
	cmd.Flags().Uint64Var(&a.ifRevision, "if-revision", 0, "fail if what is written has changed since this `revision`")
	return a.reads(cmd)
}

func (a *apiCall) connects(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().SortFlags = false
	a.server.AddFlags(cmd.Flags())
	cmd.PreRunE = refuseEmptyNarrowing
	return cmd
}

// refuseEmptyNarrowing keeps an unset shell variable from widening a list, an export or a question to everyone.
func refuseEmptyNarrowing(cmd *cobra.Command, _ []string) error {
	for _, name := range []string{"within", "overlaps", "principal", "client"} {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return usageError(cmd, fmt.Errorf("--%s is empty; give it a value, or leave it out", name))
		}
	}
	return nil
}

func (a *apiCall) do(cmd *cobra.Command, request remote.Request, answer any) error {
	client, err := a.server.Connect()
	if err != nil {
		return err
	}
	defer output.StartProgress(cmd.ErrOrStderr(), "waiting for the server", 0).Stop()
	return client.Do(cmd.Context(), request, answer)
}

// ask reads the answer into view. With --json it also prints it as the server gave it.
func (a *apiCall) ask(cmd *cobra.Command, request remote.Request, view any) error {
	var answer json.RawMessage
	if err := a.do(cmd, request, &answer); err != nil {
		return err
	}
	if err := json.Unmarshal(answer, view); err != nil || !a.asJSON {
		return err
	}
	return output.JSON(cmd.OutOrStdout(), answer)
}

// apiReceipt is the answer to a write.
type apiReceipt struct {
	policyReceipt
	Imported int    `json:"imported"`
	Token    string `json:"token"`
}

// submit makes a change, and prints its warnings or, on a dry run, its impact.
// done says that it was made and is still to be reported.
func (a *apiCall) submit(cmd *cobra.Command, request remote.Request) (receipt apiReceipt, done bool, err error) {
	if a.dryRun {
		query := url.Values{"dry_run": {"true"}}
		maps.Copy(query, request.Query)
		request.Query = query
	}
	if cmd.Flags().Changed("if-revision") {
		request.Header = ifMatch(a.ifRevision)
	}
	if err := a.ask(cmd, request, &receipt); err != nil || a.asJSON {
		return receipt, false, err
	}
	if err := receipt.print(cmd); err != nil {
		return receipt, false, err
	}
	if a.dryRun {
		fmt.Fprintln(cmd.OutOrStdout(), "This was a dry run: nothing has changed.")
	}
	return receipt, !a.dryRun, nil
}

// change is submit, with a line that says what was done.
func (a *apiCall) change(cmd *cobra.Command, request remote.Request, what string) error {
	receipt, done, err := a.submit(cmd, request)
	if done {
		return receipt.report(cmd, what)
	}
	return err
}

func (r *apiReceipt) report(cmd *cobra.Command, what string) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s (revision %d)\n", output.Text(what), r.Revision)
	return err
}

func ifMatch(revision uint64) http.Header {
	return http.Header{"If-Match": {fmt.Sprintf(`"%d"`, revision)}}
}

// apiList says how to fetch and show a list.
type apiList[T any] struct {
	path   string
	query  url.Values
	most   uint // items to show; 0 for all
	header []string
	rows   func([]T) [][]string
	none   string // is said on stderr if the list is empty
}

// eachRow is the rows of an apiList that has one for each item.
func eachRow[T any](row func(T) []string) func([]T) [][]string {
	return func(items []T) (rows [][]string) {
		for _, item := range items {
			rows = append(rows, row(item))
		}
		return rows
	}
}

func (l apiList[T]) print(cmd *cobra.Command, a *apiCall) error {
	if a.asJSON {
		items, err := fetchList[json.RawMessage](cmd, a, l.path, l.query, l.most)
		if err != nil {
			return err
		}
		return output.JSON(cmd.OutOrStdout(), items)
	}
	items, err := fetchList[T](cmd, a, l.path, l.query, l.most)
	if err != nil {
		return err
	}
	if len(items) == 0 {
		cmd.PrintErrln(l.none)
		return nil
	}
	return output.Table(cmd.OutOrStdout(), append([][]string{l.header}, l.rows(items)...))
}

func fetchList[T any](cmd *cobra.Command, a *apiCall, path string, query url.Values, most uint) ([]T, error) {
	client, err := a.server.Connect()
	if err != nil {
		return nil, err
	}
	defer output.StartProgress(cmd.ErrOrStderr(), "reading the list", 0).Stop()
	const largestPage = 10_000
	paged, items := url.Values{"limit": {fmt.Sprint(largestPage)}}, []T{}
	if most > 0 && most < largestPage {
		paged.Set("limit", fmt.Sprint(most))
	}
	maps.Copy(paged, query)
	for item, err := range remote.List[T](cmd.Context(), client, path, paged) {
		if err != nil {
			return nil, err
		}
		if items = append(items, item); uint(len(items)) == most {
			break
		}
	}
	return items, nil
}

// queryOf takes names and values in turn, and leaves out the empty values.
func queryOf(pairs ...string) url.Values {
	query := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return query
}

// filterOperand reads HASH and PLUS as wildcards, as MQTT commands and query strings do.
func filterOperand(text string) string { return policies.Unescape(text, "HASH", "PLUS") }

// optional returns the argument at i, or "".
func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

// listing returns a command that lists by itself and as its subcommand "list".
func listing(use, short, example string, newList func() *cobra.Command, others ...*cobra.Command) *cobra.Command {
	cmd := newList()
	cmd.Use, cmd.Short, cmd.Example, cmd.Args = use, short, example, nil
	cmd.AddCommand(newList())
	cmd.AddCommand(others...)
	return cmd
}
