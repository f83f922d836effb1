package audit

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewEraseCommand returns "telos erase".
func NewEraseCommand() *cobra.Command {
	var (
		c      auditCall
		note   string
		dryRun bool
	)
	cmd := &cobra.Command{
		Use:   "erase FILTER",
		Short: "Drop the stored messages under a filter, and tell their recipients to erase them",
		Long: `Drop the retained, queued and will messages under a filter for good, and give a notice to each client
that received such data (GDPR Art. 17). This does not stop new messages, so withdraw consent first.`,
		Example: `  telos erase 'cars/7/#' --dry-run
  telos erase 'cars/7/#' --note 'case 2026-114'
  telos erasures 1    # who has confirmed?`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar(&note, "note", "", "`text` for the record, which recipients do not see")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "change nothing, and show who would be notified")
	c.AddJSONFlag(cmd)
	return c.bind(cmd, nil, func(args []string) error {
		return c.fetchErasure(restclient.Request{
			Method: http.MethodPost, Path: "/v1/erasures", Query: url.Values{"dry_run": {strconv.FormatBool(dryRun)}},
			Body: map[string]string{"filter": args[0], "note": note},
		})
	})
}

// NewErasuresCommand returns "telos erasures".
func NewErasuresCommand() *cobra.Command {
	var (
		c     auditCall
		limit uint
	)
	cmd := &cobra.Command{
		Use:   "erasures [ID]",
		Short: "List erasures, or show who has confirmed one",
		Example: `  telos erasures
  telos erasures 1`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.AddCommand(newConfirmErasureCommand())
	cmd.Flags().UintVar(&limit, "limit", 50, "most `erasures` to list; 0 for all")
	c.AddJSONFlag(cmd)
	return c.bind(cmd, nil, func(args []string) error {
		if len(args) > 0 {
			return c.fetchErasure(restclient.Request{Path: "/v1/erasures/" + url.PathEscape(args[0])})
		}
		answer, err := c.latest("/v1/erasures", limit)
		if err != nil {
			return err
		}
		var all []restapi.Erasure
		return c.show(answer, &all, func(w io.Writer) {
			c.say(w, "ID\tTIME\tFILTER\tBY\tCONFIRMED\tNOTE")
			for _, e := range all {
				c.say(w, "%d\t%s\t%s\t%s\t%d of %d\t%s", e.ID, e.Time, e.Filter, e.Author, e.Confirmed,
					e.Notified, e.Note)
				if len(e.Unreached) > 0 {
					cli.PrintWarnings(cmd, []string{fmt.Sprintf("erasure %d was not confirmed by these nodes: %s", e.ID,
						output.List(e.Unreached))})
				}
			}
		})
	})
}

func newConfirmErasureCommand() *cobra.Command {
	var (
		c         auditCall
		principal string
	)
	cmd := &cobra.Command{
		Use:     "confirm ID CLIENT",
		Short:   "Record that a recipient has confirmed by other means than MQTT",
		Example: `  telos erasures confirm 1 billing-7 --principal billing`,
		Args:    cobra.ExactArgs(2),
	}
	cmd.Flags().StringVar(&principal, "principal", "", "`name` of the client's principal, unless it was anonymous")
	c.AddJSONFlag(cmd)
	c.bind(cmd, nil, func(args []string) error {
		return c.fetchErasure(restclient.Request{
			Method: http.MethodPost, Path: "/v1/erasures/" + url.PathEscape(args[0]) + "/confirmations",
			Body: map[string]string{"client": args[1], "principal": principal},
		})
	})
	cmd.PreRunE = nil // here an empty --principal selects nothing: it names an anonymous client
	return cmd
}

func (c *auditCall) fetchErasure(r restclient.Request) error {
	var e restapi.ErasureView
	err := c.fetch(r, &e, func(w io.Writer) {
		if e.DryRun {
			c.say(w, "Nothing was erased. Erasing %s would notify %s.", e.Filter,
				output.Counted(e.Notified, "recipient"))
		} else {
			c.say(w, "Erasure %d of %s dropped %d retained, %d queued and %d will messages. %d of %s confirmed.",
				e.ID, e.Filter, e.Erased.Retained, e.Erased.Queued, e.Erased.Wills, e.Confirmed,
				output.Counted(e.Notified, "recipient"))
		}
		if len(e.Recipients) > 0 {
			c.say(w, "CLIENT\tPRINCIPAL\tRECEIVED\tCONFIRMED")
		}
		for _, to := range e.Recipients {
			confirmed := "not yet"
			if !to.ConfirmedAt.IsZero() {
				confirmed = output.Time(to.ConfirmedAt) + " by " + cmp.Or(to.ConfirmedBy, "the client")
			}
			c.say(w, "%s\t%s\t%d\t%s", to.Client, cmp.Or(to.Principal, "-"), to.Count, confirmed)
		}
	})
	if !c.AsJSON {
		cli.PrintWarnings(c.cmd, e.Warnings)
	}
	return err
}
