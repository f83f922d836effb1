package audit

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewAuditCommand returns "telos audit".
func NewAuditCommand() *cobra.Command {
	cmd := newAuditListCommand()
	cmd.Use, cmd.Short = "audit", "Read, verify and report from the decision log"
	cmd.Example = `  telos audit --client billing --since 1h
  telos audit tail --allowed=false
  telos audit verify --checkpoint monday.json
  telos audit report access --topic 'cars/7/#' --format html > report.html`
	cmd.AddCommand(newAuditListCommand(), newAuditTailCommand(), newAuditExportCommand(), newAuditReportCommand(),
		newAuditStatusCommand(), newAuditCheckpointCommand(), newAuditVerifyCommand(), newAuditReplayCommand(),
		newAuditKeyCommand(), newAuditSealCommand())
	return cmd
}

// auditCall adds to cli.API what only the audit and erasure commands need: flags that become a query, and answers
// that are printed as sentences.
type auditCall struct {
	cli.API
	cmd   *cobra.Command
	query url.Values
}

// bind gives cmd a flag for each of the query parameters, and the flags that name the server. When cmd runs, bind puts
// the flags that were given into c.query, and calls run.
func (c *auditCall) bind(cmd *cobra.Command, parameters []string, run func(args []string) error) *cobra.Command {
	cmd.Flags().SortFlags = false
	for _, name := range parameters {
		if name == "topic" || name == "kind" {
			cmd.Flags().StringArray(name, nil, auditParameters[name])
		} else {
			cmd.Flags().String(name, "", auditParameters[name])
		}
	}
	if allowed := cmd.Flags().Lookup("allowed"); allowed != nil {
		allowed.NoOptDefVal = "true"
	}
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		c.cmd, c.query = cmd, url.Values{}
		for _, name := range parameters {
			if flag := cmd.Flags().Lookup(name); flag.Changed {
				c.query[strings.ReplaceAll(name, "-", "_")] = valuesOf(flag)
			}
		}
		return run(args)
	}
	return c.WithServerFlags(cmd)
}

func valuesOf(flag *pflag.Flag) []string {
	if list, several := flag.Value.(pflag.SliceValue); several {
		return list.GetSlice()
	}
	return []string{flag.Value.String()}
}

// say prints one line, in which the tabs of format separate columns. Control characters in args are spelt out, so that
// a topic or a client id cannot fake a column or a line.
func (c *auditCall) say(w io.Writer, format string, args ...any) {
	for i, arg := range args {
		// Going by the kind also covers named strings, such as filters and purposes.
		if value := reflect.ValueOf(arg); value.Kind() == reflect.String {
			args[i] = output.Text(value.String())
		} else if at, ok := arg.(time.Time); ok {
			args[i] = output.Time(at)
		}
	}
	fmt.Fprintf(w, format+"\n", args...)
}

// show reads an answer into view, and has describe print it as a table. With --json it prints the answer as it came.
func (c *auditCall) show(answer json.RawMessage, view any, describe func(w io.Writer)) error {
	if err := json.Unmarshal(answer, view); err != nil {
		return err
	}
	if c.AsJSON {
		return output.JSON(c.cmd.OutOrStdout(), answer)
	}
	table := tabwriter.NewWriter(c.cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	describe(table)
	return table.Flush()
}

// fetch is show for the answer to a request.
func (c *auditCall) fetch(r restclient.Request, view any, describe func(w io.Writer)) error {
	var answer json.RawMessage
	if err := c.Do(c.cmd, r, &answer); err != nil {
		return err
	}
	return c.show(answer, view, describe)
}

// download copies an answer to the standard output.
func (c *auditCall) download(path string) (http.Header, error) {
	return c.Download(c.cmd, restclient.Request{Path: path, Query: c.query}, c.cmd.OutOrStdout())
}

var (
	auditSelection = []string{
		"topic", "client", "principal", "purpose", "purpose-under", "allowed", "reason", "kind", "node",
		"since", "until",
	}
	auditParameters = map[string]string{
		"topic":         "only topics under this `filter`; repeat it for several",
		"client":        "only this client `id`",
		"principal":     "only the principal with this `name`",
		"purpose":       "only exactly this `purpose`",
		"purpose-under": "only this `purpose` and those below it, as a withdrawal covers them",
		"allowed":       "only allowed decisions, or with =false only denied ones",
		"reason":        "only this `reason`, such as prohibited",
		"kind":          "`kinds`: delivery, drop, subscription, pause, command, publish, gap, erasure, prune, or all",
		"node":          "only the rows of the node with this `name`",
		"since":         "from this `time`, date or age, such as 2026-05-01 or 15m",
		"until":         "up to this `time` or age, or to the end of this date",
		"revision":      "the `revision` of an earlier withdrawal; the latest unless given",
		"format":        "`format`: json (the default), csv or html",
	}
)

const auditHeader = "SEQ\tLAST\tWHAT\tCOUNT\tCLIENT\tTOPIC\tPURPOSE\tREVISION\tREASON"

func (c *auditCall) sayRow(w io.Writer, row restapi.Decision) {
	what := string(row.Kind)
	if words, known := map[string][2]string{
		"delivery": {"denied", "delivered"}, "subscription": {"refused", "subscribed"}, "pause": {"paused", "resumed"},
		"command": {"command failed"}, "publish": {"publish refused"}, "drop": {"dropped"},
	}[what]; known && row.Allowed {
		what = words[1]
	} else if known {
		what = words[0]
	}
	reason := string(row.Reason)
	if row.Detail != "" {
		reason += ": " + row.Detail
	}
	c.say(w, "%d\t%s\t%s\t%d\t%s\t%s\t%s\t%d\t%s",
		row.Seq, row.Last, what, row.Count, cmp.Or(row.Client, "-"), cmp.Or(row.Topic, "-"), cmp.Or(row.Purpose, "-"),
		row.Revision, reason)
}

// latest returns the first items of a list as one JSON array: at most limit of them, or all if limit is 0.
func (c *auditCall) latest(path string, limit uint) (json.RawMessage, error) {
	items, err := cli.FetchList[json.RawMessage](c.cmd, &c.API, path, c.query, limit)
	if err != nil {
		return nil, err
	}
	return json.Marshal(items)
}

func newAuditListCommand() *cobra.Command {
	var (
		c     auditCall
		limit uint
	)
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List decisions, newest first",
		Example: `  telos audit list --topic 'cars/7/#' --purpose-under marketing
  telos audit list --kind subscription --allowed=false --json`,
	}
	cmd.Flags().UintVar(&limit, "limit", 50, "most `rows` to list; 0 for all")
	c.AddJSONFlag(cmd)
	return c.bind(cmd, auditSelection, func([]string) error {
		answer, err := c.latest("/v1/decisions", limit)
		if err != nil {
			return err
		}
		var rows []restapi.Decision
		return c.show(answer, &rows, func(w io.Writer) {
			if len(rows) == 0 {
				cmd.PrintErrln("No decision matches. Deliveries on unreserved topics are logged only with serve " +
					"--audit-unreserved.")
				return
			}
			c.say(w, auditHeader)
			for _, row := range rows {
				c.sayRow(w, row)
			}
		})
	})
}

func newAuditTailCommand() *cobra.Command {
	var c auditCall
	cmd := &cobra.Command{
		Use:     "tail",
		Short:   "Print decisions as they are logged, until interrupted",
		Example: `  telos audit tail --allowed=false`,
	}
	c.AddJSONFlag(cmd)
	return c.bind(cmd, slices.DeleteFunc(slices.Clone(auditSelection),
		func(name string) bool { return name == "until" }), func([]string) error {
		if c.query.Has("since") {
			c.query.Set("after", "0")
		}
		response, err := c.Open(cmd, restclient.Request{Path: "/v1/decisions/stream", Query: c.query})
		if err != nil {
			return err
		}
		defer response.Body.Close()
		cmd.PrintErrln("Waiting for decisions; Ctrl-C ends.")
		for events := bufio.NewReader(response.Body); err == nil; {
			var line string
			line, err = events.ReadString('\n')
			if err == nil {
				c.sayEvent(line)
			}
		}
		if cmd.Context().Err() == nil {
			return exit.Errorf(exit.Unavailable,
				"the server ended the stream: it stopped, or the token is no longer valid")
		}
		return nil
	})
}

func (c *auditCall) sayEvent(line string) {
	var row restapi.Decision
	switch data, isRow := strings.CutPrefix(line, "data: "); {
	case !isRow:
	case c.AsJSON:
		fmt.Fprint(c.cmd.OutOrStdout(), data)
	case json.Unmarshal([]byte(data), &row) == nil:
		// The widths of later rows are not known yet, so each column is given a least width.
		const grid = 8
		table := tabwriter.NewWriter(c.cmd.OutOrStdout(), grid, 0, 2, ' ', 0)
		c.sayRow(table, row)
		_ = table.Flush() // a closed pipe ends the process
	}
}
