package audit

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// unreliable says, for each outcome of a report that must not pass for a good one, why the command fails.
var unreliable = map[string]string{
	"incomplete":    "the report is incomplete, because rows of the log are damaged",
	"no_withdrawal": "there is no such withdrawal",
	"violated":      "the withdrawal did not hold",
	"unproven":      "the log does not prove that the data stopped",
}

func newAuditReportCommand() *cobra.Command {
	var c auditCall
	cmd := c.bind(&cobra.Command{
		Use:   "report access|processing|withdrawal",
		Short: "Draw up a report for a data subject or a regulator",
		Long: `Draw up a report for one or more topic filters and a period, or for one withdrawal.

  access      recipients by purpose, with the history of consent (GDPR Art. 15)
  processing  purposes, legal bases, topics and recipients (GDPR Art. 30)
  withdrawal  proof that the withdrawal of --purpose on --topic held

The exit status is 1 if the report is incomplete, or does not prove that the withdrawal held.`,
		Example: `  telos audit report access --topic 'cars/7/#' --topic 'phones/7/#' --format html > car7.html
  telos audit report processing --since 2026-01-01 --format csv > record.csv
  telos audit report withdrawal --topic 'cars/7/#' --purpose marketing --format html > proof.html`,
		ValidArgs: []string{"access", "processing", "withdrawal"},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
	}, []string{"topic", "since", "until", "purpose", "revision", "format"}, func(args []string) error {
		return c.report(args[0])
	})
	cmd.Flags().Lookup("purpose").Usage = "the `purpose` that was withdrawn"
	return cmd
}

func (c *auditCall) report(name string) error {
	idle := []string{"purpose", "revision"}
	if name == "withdrawal" {
		idle = []string{"since", "until"}
	}
	for _, flag := range idle {
		if c.query.Has(flag) {
			return fmt.Errorf("the %s report takes no --%s", name, flag)
		}
	}
	header, err := c.download("/v1/reports/" + name)
	if err != nil {
		return err
	}
	cause, fails := unreliable[header.Get("Telos-Outcome")]
	if fails {
		return errors.New(cause)
	}
	return nil
}
