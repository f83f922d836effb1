package cli

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// List says how to fetch and show a list.
type List[T any] struct {
	Path   string
	Query  url.Values
	Most   uint // items to show; 0 for all
	Header []string
	Rows   func([]T) [][]string
	None   string // is printed on standard error if the list is empty
}

// EachRow makes the Rows of a List that shows one row for each item.
func EachRow[T any](row func(T) []string) func([]T) [][]string {
	return func(items []T) (rows [][]string) {
		for _, item := range items {
			rows = append(rows, row(item))
		}
		return rows
	}
}

// Print fetches the list and prints it as a table, or with --json as one array.
func (l List[T]) Print(cmd *cobra.Command, a *API) error {
	if a.AsJSON {
		items, err := FetchList[json.RawMessage](cmd, a, l.Path, l.Query, l.Most)
		if err != nil {
			return err
		}
		return output.JSON(cmd.OutOrStdout(), items)
	}
	items, err := FetchList[T](cmd, a, l.Path, l.Query, l.Most)
	if err != nil {
		return err
	}
	if len(items) == 0 {
		cmd.PrintErrln(l.None)
		return nil
	}
	return output.Table(cmd.OutOrStdout(), append([][]string{l.Header}, l.Rows(items)...))
}

// FetchList reads page after page until it has most items, or all of them if most is 0. It says if it has left
// some out.
func FetchList[T any](cmd *cobra.Command, a *API, path string, query url.Values, most uint) ([]T, error) {
	client, err := a.connect(cmd)
	if err != nil {
		return nil, err
	}
	defer output.StartProgress(cmd.ErrOrStderr(), "reading the list", 0).Stop()
	const largestPage = 10_000
	paged, items := url.Values{"limit": {fmt.Sprint(largestPage)}}, []T{}
	if most > 0 && most < largestPage {
		paged.Set("limit", fmt.Sprint(most+1))
	}
	maps.Copy(paged, query)
	for item, err := range restclient.List[T](cmd.Context(), client, path, paged) {
		if err != nil {
			return nil, err
		}
		if most > 0 && uint(len(items)) == most {
			cmd.PrintErrf("There are more than these %d; --limit 0 lists all.\n", most)
			break
		}
		items = append(items, item)
	}
	return items, nil
}

// ListingCommand returns a command such as "telos tokens", which does the same as its subcommand "list".
// newList makes that subcommand, and others are the remaining ones.
func ListingCommand(
	use, short, example string, newList func() *cobra.Command, others ...*cobra.Command,
) *cobra.Command {
	cmd := newList()
	cmd.Use, cmd.Short, cmd.Example, cmd.Args = use, short, example, nil
	cmd.AddCommand(newList())
	cmd.AddCommand(others...)
	return cmd
}
