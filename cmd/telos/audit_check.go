package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/textfile"
)

func newAuditStatusCommand() *cobra.Command {
	var c auditCall
	cmd := &cobra.Command{Use: "status", Short: "Say how the decision log stands, and list its latest gaps", Example: "  telos audit status"}
	c.offerJSON(cmd)
	return c.bind(cmd, nil, func([]string) error {
		var s struct {
			Enabled, Holding bool
			Overflow         string
			Rows, Pruned     uint64
			Spooled          uint64  `json:"spool_bytes"`
			Limit            uint64  `json:"spool_limit"`
			Retention        float64 `json:"retention_seconds"`
			Gaps             []auditRow
		}
		return c.fetch(remote.Request{Path: "/v1/audit"}, &s, func(w io.Writer) {
			state, kept := "recording", "for ever"
			if !s.Enabled {
				state = "off (--audit=false)"
			} else if s.Holding {
				state = "holding deliveries until the spool has room"
			}
			if s.Retention > 0 {
				kept = fmt.Sprintf("for %.4g days", s.Retention/(24*time.Hour).Seconds())
			}
			c.say(w, "state\t%s", state)
			c.say(w, "rows\t%d, kept %s; %d pruned", s.Rows, kept, s.Pruned)
			c.say(w, "spool\t%d of %d bytes; when full: %s", s.Spooled, s.Limit, s.Overflow)
			for _, gap := range s.Gaps {
				if gap.Count > 0 {
					gap.Detail += fmt.Sprintf("; %d decisions are missing", gap.Count)
				}
				c.say(w, "gap\t%s to %s: %s", gap.First, gap.Last, gap.Detail)
			}
		})
	})
}

func newAuditCheckpointCommand() *cobra.Command {
	var c auditCall
	return c.bind(&cobra.Command{
		Use:   "checkpoint",
		Short: "Print the ends of both hash chains, to keep elsewhere",
		Long: `Print the ends of both hash chains. Keep the file where the database's administrators cannot
change it: with it, "telos audit verify" finds a cut tail and a log rewritten with new hashes.`,
		Example: `  telos audit checkpoint > monday.json`,
	}, nil, func([]string) error { return c.download("/v1/audit/checkpoint") })
}

// await runs a long job on the server, showing its progress, and returns its result.
func (c *auditCall) await(path string, body any) (json.RawMessage, error) {
	response, err := c.Open(c.cmd.Context(), remote.Request{
		Method: http.MethodPost, Path: path, Query: c.query, Body: body, Header: http.Header{"Accept": {"application/x-ndjson"}},
	})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	for lines := json.NewDecoder(response.Body); ; {
		var line struct {
			Rows    uint64
			Result  json.RawMessage
			Problem *struct{ Detail string }
		}
		switch err := lines.Decode(&line); {
		case err != nil:
			return nil, remote.Errorf(remote.StatusUnavailable, "the server's answer broke off: %v", err)
		case line.Problem != nil:
			return nil, remote.Errorf(remote.StatusFailed, "%s", remote.Printable(line.Problem.Detail))
		case line.Result != nil:
			return line.Result, nil
		}
		c.cmd.PrintErrf("%d rows so far\n", line.Rows)
	}
}

func readCheckpoint(path string) (json.RawMessage, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	var fields map[string]any
	if err != nil || json.Unmarshal([]byte(text), &fields) != nil || len(fields) == 0 {
		return nil, fmt.Errorf(`%s is not a checkpoint; "telos audit checkpoint" prints one`, path)
	}
	return json.RawMessage(text), nil
}

func newAuditVerifyCommand() *cobra.Command {
	var (
		c    auditCall
		file string
	)
	cmd := &cobra.Command{
		Use:     "verify",
		Short:   "Check that no change or decision was edited, removed or reordered",
		Long:    "Work out every hash of the change log and the decision log again. The exit status is 1 if either was tampered with.",
		Example: `  telos audit verify --checkpoint monday.json`,
	}
	cmd.Flags().StringVar(&file, "checkpoint", "", "`file` from an earlier \"telos audit checkpoint\"")
	c.offerJSON(cmd)
	return c.bind(cmd, nil, func([]string) (err error) {
		body := map[string]json.RawMessage{}
		if cmd.Flags().Changed("checkpoint") {
			if body["checkpoint"], err = readCheckpoint(file); err != nil {
				return err
			}
		}
		answer, err := c.await("/v1/audit/verify", body)
		if err != nil {
			return err
		}
		var v struct {
			OK                               bool
			Changes, Decisions, Pruned, Gaps int
			Problems                         []struct{ Log, Message string }
			Notes                            []string
		}
		err = c.show(answer, &v, func(w io.Writer) {
			for _, p := range v.Problems {
				c.say(w, "%s: %s", p.Log, p.Message)
			}
			if v.OK {
				c.say(w, "Both chains are intact: %s, %s of decisions, %s on record, %d pruned.",
					counted(v.Changes, "change"), counted(v.Decisions, "row"), counted(v.Gaps, "gap"), v.Pruned)
			}
			for _, note := range v.Notes {
				c.say(w, "%s", note)
			}
		})
		if err == nil && !v.OK {
			return remote.Errorf(remote.StatusFailed, "the logs are not as they were written")
		}
		return err
	})
}

// auditReplay is the result of a replay.
type auditReplay struct {
	Rows, Checked int
	Warnings      []string
	Disagreeing   int `json:"disagreement_count"`
	Disagreements []struct {
		Decision auditRow
		Message  string
	}
	Unchecked []struct {
		Why  string
		Rows int
	}
	Findings []struct {
		Message  string
		Rows     int
		Examples []auditRow
	}
}

func newAuditReplayCommand() *cobra.Command {
	var (
		c      auditCall
		strict bool
	)
	cmd := &cobra.Command{
		Use:   "replay",
		Short: "Decide logged rows again in OPA, and run the policy's findings rules",
		Long: `Decide logged deliveries and denials again in OPA, each from the Rego and the reservations of its
revision, and run the current policy's findings rules. The exit status is 1 if a row disagrees.`,
		Example: `  telos audit replay --since 7d
  telos audit replay --topic 'health/#' --fail-on-findings`,
	}
	cmd.Flags().BoolVar(&strict, "fail-on-findings", false, "exit with status 1 on a finding too")
	c.offerJSON(cmd)
	return c.bind(cmd, auditSelection, func([]string) error {
		answer, err := c.await("/v1/audit/replay", nil)
		if err != nil {
			return err
		}
		var r auditReplay
		switch err := c.show(answer, &r, func(w io.Writer) { c.sayReplay(w, r) }); {
		case err != nil:
			return err
		case r.Disagreeing > 0:
			return remote.Errorf(remote.StatusFailed, "the Rego disagrees with %s", counted(r.Disagreeing, "row"))
		case strict && len(r.Findings) > 0:
			return remote.Errorf(remote.StatusFailed, "the policy has %s", counted(len(r.Findings), "finding"))
		}
		return nil
	})
}

func (c *auditCall) sayReplay(w io.Writer, r auditReplay) {
	printWarnings(c.cmd, r.Warnings)
	for _, d := range r.Disagreements {
		c.say(w, "row %d, %s to %s: %s", d.Decision.Seq, d.Decision.Topic, d.Decision.Client, d.Message)
	}
	c.say(w, "Decided %d of %s again: %s.", r.Checked, counted(r.Rows, "row"), counted(r.Disagreeing, "disagreement"))
	for _, u := range r.Unchecked {
		c.say(w, "  %s %s", counted(u.Rows, "row"), u.Why)
	}
	for _, f := range r.Findings {
		c.say(w, "\nFinding in %s: %s\n"+auditHeader, counted(f.Rows, "row"), f.Message)
		for _, row := range f.Examples {
			c.sayRow(w, row)
		}
	}
}
