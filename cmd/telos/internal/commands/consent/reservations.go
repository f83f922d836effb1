package consent

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// NewReservationsCommand returns "telos reservations".
func NewReservationsCommand() *cobra.Command {
	return cli.ListingCommand("reservations", "List, import and export reservations",
		`  telos reservations --within 'cars/7/#'
  telos reservations import consent.csv --dry-run
  telos reservations export consent.csv`, newReservationsListCommand, newReservationsImportCommand(),
		newReservationsExportCommand())
}

func newReservationsListCommand() *cobra.Command {
	var (
		api                      cli.API
		within, overlaps, search string
	)
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List reservations by filter",
		Example: "  telos reservations list --overlaps cars/7/location --json",
		Args:    cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.List[policies.Reservation]{
				Path: "/v1/reservations", Query: restclient.Query("within", within, "overlaps", overlaps,
					"search", search),
				None:   `No reservations found. "telos reserve" makes one.`,
				Header: []string{"FILTER", "ALLOW", "PROHIBIT", "EXPIRES", "REVISION", "NOTE"},
				Rows: cli.EachRow(func(r policies.Reservation) []string {
					return []string{
						string(r.Filter), output.List(r.Allow), output.List(r.Prohibit), cli.ExpiryCell(r.ExpiresAt),
						fmt.Sprint(r.Revision), r.Note,
					}
				}),
			}.Print(cmd, &api)
		},
	}
	cmd.Flags().StringVar(&within, "within", "", "only reservations wholly inside this `filter`")
	cmd.Flags().StringVar(&overlaps, "overlaps", "", "only reservations that share a topic with this topic or `filter`")
	cmd.Flags().StringVar(&search, "search", "", "only reservations with this `text` in a filter, purpose or note")
	cli.CompleteFlags(cmd, api.CompleteFilters(), "within", "overlaps")
	return api.WithReadFlags(cmd)
}

func newReservationsImportCommand() *cobra.Command {
	var (
		api       cli.API
		options   textfile.Options
		dateOrder string
	)
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Import reservations from a CSV, .xlsx or JSON file",
		Long: `Import reservations from a CSV, .xlsx or JSON file (- for standard input) as one change.
If any row is wrong, nothing is imported. Reservations on other filters stay as they are.
The columns are filter, allow, prohibit, expires_at and note; only filter is required.`,
		Example: "  telos reservations import consent.xlsx --dry-run\n  telos reservations import consent.csv " +
			"--date-order dmy",
		Args: cli.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			query := restclient.Query("encoding", options.Encoding, "sheet", options.Sheet, "date_order", dateOrder)
			request := restclient.Request{Method: http.MethodPost, Path: "/v1/reservations/import", Query: query}
			return api.Upload(cmd, args[0], "reservation", request)
		},
	}
	cli.AddTableFlags(cmd, &options)
	cmd.Flags().StringVar(&dateOrder, "date-order", "",
		"the `order` in dates such as 01/02/2030: dmy, mdy or ymd (default: worked out from the file)")
	cli.CompleteFlags(cmd, cli.CompleteWords("dmy", "mdy", "ymd"), "date-order")
	return api.WithWriteFlags(cmd)
}

func newReservationsExportCommand() *cobra.Command {
	var (
		api            cli.API
		format, within string
		force          bool
	)
	cmd := &cobra.Command{
		Use:     "export [FILE]",
		Short:   "Write reservations as CSV or JSON that import reads back",
		Example: "  telos reservations export consent.csv\n  telos reservations export --json --within 'cars/#'",
		Args:    cli.Operands("[FILE]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := cmp.Or(cli.OptionalOperand(args, 0), "-")
			if api.AsJSON || format == "" && strings.EqualFold(filepath.Ext(name), ".json") {
				format = "json"
			}
			format = cmp.Or(strings.ToLower(format), "csv")
			if format != "csv" && format != "json" {
				return cli.UsageError(cmd, errors.New("--format is csv or json"))
			}
			request := restclient.Request{
				Path: "/v1/reservations/export", Query: restclient.Query("format", format, "within", within),
			}
			return cli.SaveOperand(cmd, name, force, func(w io.Writer) error {
				_, err := api.Download(cmd, request, w)
				return err
			})
		},
	}
	cmd.Flags().StringVar(&format, "format", "", "csv or json (default: json for a FILE named *.json, else csv)")
	cmd.Flags().StringVar(&within, "within", "", "only reservations wholly inside this `filter`")
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	cli.CompleteFlags(cmd, cli.CompleteWords("csv", "json"), "format")
	cli.CompleteFlags(cmd, api.CompleteFilters(), "within")
	api.WithReadFlags(cmd).MarkFlagsMutuallyExclusive("format", "json")
	return cmd
}
