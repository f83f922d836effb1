package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

func newReservationsCommand() *cobra.Command {
	return listing("reservations", "List, import and export reservations", `  telos reservations --within 'cars/7/#'
  telos reservations import consent.csv --dry-run
  telos reservations export consent.csv`, newReservationsListCommand, newReservationsImportCommand(), newReservationsExportCommand())
}

func newReservationsListCommand() *cobra.Command {
	var (
		api                      apiCall
		within, overlaps, search string
	)
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List reservations by filter",
		Example: "  telos reservations list --overlaps cars/7/location --json",
		Args:    operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return apiList[policies.Reservation]{
				path: "/v1/reservations", query: queryOf("within", within, "overlaps", overlaps, "search", search),
				none:   `No reservations found. "telos reserve" makes one.`,
				header: []string{"FILTER", "ALLOW", "PROHIBIT", "EXPIRES", "REVISION", "NOTE"},
				rows: eachRow(func(r policies.Reservation) []string {
					return []string{string(r.Filter), output.List(r.Allow), output.List(r.Prohibit), expiryCell(r.ExpiresAt), fmt.Sprint(r.Revision), r.Note}
				}),
			}.print(cmd, &api)
		},
	}
	cmd.Flags().StringVar(&within, "within", "", "only those wholly inside this `filter`")
	cmd.Flags().StringVar(&overlaps, "overlaps", "", "only those that share a topic with this topic or `filter`")
	cmd.Flags().StringVar(&search, "search", "", "only those that hold this `text`")
	completeFlags(cmd, api.completeFilters(), "within", "overlaps")
	return api.reads(cmd)
}

func newReservationsImportCommand() *cobra.Command {
	var (
		api       apiCall
		options   textfile.Options
		dateOrder string
	)
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Make all the reservations in a CSV, .xlsx or JSON file, or none",
		Long: `Make all the reservations in a CSV, .xlsx or JSON file (- for standard input) in one revision,
or none if a row is wrong. Reservations on other filters stay.
The columns are filter, allow, prohibit, expires_at and note; only filter is required.`,
		Example: "  telos reservations import consent.xlsx --dry-run\n  telos reservations import consent.csv --date-order dmy",
		Args:    operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			query := queryOf("encoding", options.Encoding, "sheet", options.Sheet, "date_order", dateOrder)
			request := remote.Request{Method: http.MethodPost, Path: "/v1/reservations/import", Query: query}
			return api.upload(cmd, args[0], "reservation", request)
		},
	}
	addTableFlags(cmd, &options)
	cmd.Flags().StringVar(&dateOrder, "date-order", "",
		"the `order` in dates such as 01/02/2030: dmy, mdy or ymd (default: the one that the file shows)")
	completeFlags(cmd, completeWords("dmy", "mdy", "ymd"), "date-order")
	return api.writes(cmd)
}

func newReservationsExportCommand() *cobra.Command {
	var (
		api            apiCall
		format, within string
		force          bool
	)
	cmd := &cobra.Command{
		Use:     "export [FILE]",
		Short:   "Write reservations as CSV or JSON that import reads back",
		Example: "  telos reservations export consent.csv\n  telos reservations export --json --within 'cars/#'",
		Args:    operands("[FILE]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := cmp.Or(optional(args, 0), "-")
			if api.asJSON || format == "" && strings.EqualFold(filepath.Ext(name), ".json") {
				format = "json"
			}
			if format = cmp.Or(strings.ToLower(format), "csv"); format != "csv" && format != "json" {
				return usageError(cmd, errors.New("--format is csv or json"))
			}
			request := remote.Request{Path: "/v1/reservations/export", Query: queryOf("format", format, "within", within)}
			return saveOperand(cmd, name, force, func(w io.Writer) error { return api.download(cmd, request, w) })
		},
	}
	cmd.Flags().StringVar(&format, "format", "", "csv or json (default: json for a FILE named *.json, else csv)")
	cmd.Flags().StringVar(&within, "within", "", "only those wholly inside this `filter`")
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	completeFlags(cmd, completeWords("csv", "json"), "format")
	completeFlags(cmd, api.completeFilters(), "within")
	api.reads(cmd).MarkFlagsMutuallyExclusive("format", "json")
	return cmd
}

// download copies an answer, which is text, to w.
func (a *apiCall) download(cmd *cobra.Command, request remote.Request, w io.Writer) error {
	client, err := a.server.Connect()
	if err != nil {
		return err
	}
	progress := output.StartProgress(cmd.ErrOrStderr(), "exporting", 0)
	defer progress.Stop()
	response, err := client.Open(cmd.Context(), request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if !output.IsTerminal(w) {
		_, err = io.Copy(io.MultiWriter(w, progress), response.Body)
		return err
	}
	text, err := io.ReadAll(response.Body)
	if progress.Stop(); err == nil {
		_, err = io.WriteString(w, remote.Printable(string(text)))
	}
	return err
}
