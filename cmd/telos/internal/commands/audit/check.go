package audit

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

func newAuditStatusCommand() *cobra.Command {
	var c auditCall
	cmd := &cobra.Command{
		Use: "status", Short: "Show the state of the decision log, and its latest gaps",
		Example: "  telos audit status",
	}
	c.AddJSONFlag(cmd)
	return c.bind(cmd, nil, func([]string) error {
		var s restapi.Standing
		return c.fetch(restclient.Request{Path: "/v1/audit"}, &s, func(w io.Writer) {
			state, kept := "recording", "for ever"
			if !s.Enabled {
				state = "off (--audit=false)"
			} else if s.Holding {
				state = "holding deliveries until the spool has room"
			}
			const day = 24 * time.Hour
			if age := time.Duration(s.RetentionSeconds * float64(time.Second)); age >= day {
				kept = fmt.Sprintf("for %.5g days", age.Seconds()/day.Seconds())
			} else if age > 0 {
				kept = "for " + age.String()
			}
			c.say(w, "state\t%s", state)
			c.say(w, "rows\t%d, kept %s; %d pruned", s.Rows, kept, s.Pruned)
			c.say(w, "spool\t%d of %d bytes; when full: %s", s.SpoolBytes, s.SpoolLimit, s.Overflow)
			c.say(w, "database\t%d rows in %s, and %d yet to be sealed; %s", s.Sealed.Rows,
				output.Counted(s.Sealed.Parts, "segment"),
				s.Batches.Rows, output.Bytes(int64(s.Sealed.Bytes+s.Batches.Bytes)))
			if s.Archive != "" || s.Archived.Parts > 0 {
				c.say(w, "archive\t%d rows in %s; %s, in %s and in no backup", s.Archived.Rows,
					output.Counted(s.Archived.Parts, "segment"),
					output.Bytes(int64(s.Archived.Bytes)),
					cmp.Or(s.Archive, "an archive that this server was not given"))
			}
			if !s.SignedAt.IsZero() {
				c.say(w, "signed\t%s, with %s", s.SignedAt, s.Key)
			}
			for _, trouble := range s.Troubles {
				c.say(w, "trouble\t%s", trouble)
			}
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
		Long: `Print the ends of both hash chains. The server signs such a checkpoint each minute by itself.
Keep one somewhere else, and "telos audit verify --checkpoint" can detect tampering even by
someone who has the server's data folder and signing key.`,
		Example: `  telos audit checkpoint > monday.json`,
	}, nil, func([]string) error {
		_, err := c.download("/v1/audit/checkpoint")
		return err
	})
}

// await runs a long job on the server, showing its progress, and returns its result.
func (c *auditCall) await(path string, body any) (json.RawMessage, error) {
	response, err := c.Open(c.cmd, restclient.Request{
		Method: http.MethodPost, Path: path, Query: c.query, Body: body, Accept: "application/x-ndjson",
	})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	for lines := json.NewDecoder(response.Body); ; {
		var line struct {
			Rows    uint64
			Result  json.RawMessage
			Problem *restapi.Problem
		}
		switch err := lines.Decode(&line); {
		case err != nil:
			return nil, exit.Errorf(exit.Unavailable, "the server's answer broke off: %v", err)
		case line.Problem != nil:
			return nil, exit.Errorf(exit.Failed, "%s", output.Printable(line.Problem.Detail))
		case line.Result != nil:
			return line.Result, nil
		}
		c.cmd.PrintErrf("%d rows so far\n", line.Rows)
	}
}

// countRows returns a function that says each second how many rows a job of this process has done.
func (c *auditCall) countRows() func(uint64) {
	told := time.Now()
	return func(rows uint64) {
		if time.Since(told) > time.Second {
			c.cmd.PrintErrf("%d rows so far\n", rows)
			told = time.Now()
		}
	}
}

func readCheckpoint(path string) (json.RawMessage, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if note := strings.TrimSpace(strings.ReplaceAll(text, "\r\n", "\n")); strings.HasPrefix(note, "telos checkpoint ") {
		return json.Marshal(map[string]string{"note": note + "\n"})
	}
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
		keys []string
	)
	cmd := &cobra.Command{
		Use:   "verify [DIR]",
		Short: "Check that no change or decision was edited, removed or reordered",
		Long: `Compute every hash of the change log and the decision log again, and compare them with the signed
checkpoints. The exit status is 1 if either log was tampered with.

With DIR, check a folder from "telos audit export --evidence". That needs --key, and no server.`,
		Example: `  telos audit verify
  telos audit verify may --key telos.pub`,
		Args: cli.Operands("[DIR]"),
	}
	cmd.Flags().StringVar(&file, "checkpoint", "",
		"`file` from an earlier \"telos audit checkpoint\", or from the archive")
	cmd.Flags().StringArrayVar(&keys, "key", nil, "public `key` to trust, or a file with it; may be repeated")
	c.AddJSONFlag(cmd)
	return c.bind(cmd, nil, func(args []string) error {
		answer, err := c.verify(args, file, keys)
		if err != nil {
			return err
		}
		var v restapi.Verification
		err = c.show(answer, &v, func(w io.Writer) { c.sayVerification(w, v) })
		if err == nil && !v.OK {
			return exit.Errorf(exit.Failed, "the logs are not as they were written")
		}
		return err
	})
}

func (c *auditCall) verify(dir []string, checkpointFile string, keys []string) (answer json.RawMessage, err error) {
	var request struct {
		Checkpoint json.RawMessage `json:"checkpoint,omitempty"`
		Keys       []string        `json:"keys,omitempty"`
	}
	request.Keys, err = readKeys(keys)
	if err == nil && c.cmd.Flags().Changed("checkpoint") {
		request.Checkpoint, err = readCheckpoint(checkpointFile)
	}
	switch {
	case err != nil:
		return nil, err
	case len(dir) == 0:
		return c.await("/v1/audit/verify", request)
	case len(request.Keys) == 0:
		return nil, cli.UsageError(c.cmd,
			errors.New(`a folder proves nothing without --key; "telos audit key" prints the server's`))
	}
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	return controlplane.VerifyEvidence(c.cmd.Context(), dir[0], body, c.countRows())
}

func (c *auditCall) sayVerification(w io.Writer, v restapi.Verification) {
	for _, p := range v.Problems {
		c.say(w, "%s: %s", p.Log, p.Message)
	}
	if v.OK {
		c.say(w, "Both chains are intact: %s, %s of decisions, %s on record, %d pruned.",
			output.Counted(v.Changes, "change"), output.Counted(v.Decisions, "row"), output.Counted(v.Gaps, "gap"),
			v.Pruned)
	}
	if s := v.Signed; v.OK && s.Checkpoints > 0 {
		c.say(w, "They are signed up to revision %d and row %d, by %s since %s.",
			s.Revision, s.Seq, output.Counted(s.Checkpoints, "checkpoint"), s.Since)
	}
	for _, note := range v.Notes {
		c.say(w, "%s", note)
	}
}

func newAuditReplayCommand() *cobra.Command {
	var (
		c      auditCall
		strict bool
	)
	cmd := &cobra.Command{
		Use:   "replay [DIR]",
		Short: "Decide logged rows again in OPA, and run the policy's findings rules",
		Long: `Decide logged deliveries and denials again in OPA, each from the Rego and the reservations of its
revision, and run the current policy's findings rules. The exit status is 1 if a row disagrees.

With DIR, replay a folder from "telos audit export --evidence", without a server. Replay does not
check that the files are genuine, so verify them first.`,
		Args: cli.Operands("[DIR]"),
		Example: `  telos audit replay --since 7d
  telos audit replay --topic 'health/#' --fail-on-findings`,
	}
	cmd.Flags().BoolVar(&strict, "fail-on-findings", false, "exit with status 1 on a finding too")
	c.AddJSONFlag(cmd)
	return c.bind(cmd, auditSelection, func(args []string) (err error) {
		var answer json.RawMessage
		if len(args) > 0 {
			answer, err = controlplane.ReplayEvidence(cmd.Context(), args[0], c.query, c.countRows())
		} else {
			answer, err = c.await("/v1/audit/replay", nil)
		}
		if err != nil {
			return err
		}
		var r restapi.Replay
		switch err := c.show(answer, &r, func(w io.Writer) { c.sayReplay(w, r) }); {
		case err != nil:
			return err
		case r.DisagreementCount > 0:
			return exit.Errorf(exit.Failed, "the Rego disagrees with %s", output.Counted(r.DisagreementCount, "row"))
		case strict && len(r.Findings) > 0:
			return exit.Errorf(exit.Failed, "the policy has %s", output.Counted(len(r.Findings), "finding"))
		}
		return nil
	})
}

func (c *auditCall) sayReplay(w io.Writer, r restapi.Replay) {
	cli.PrintWarnings(c.cmd, r.Warnings)
	for _, d := range r.Disagreements {
		c.say(w, "row %d, %s to %s: %s", d.Decision.Seq, d.Decision.Topic, d.Decision.Client, d.Message)
	}
	c.say(w, "Decided %d of %s again: %s.", r.Checked, output.Counted(r.Rows, "row"),
		output.Counted(r.DisagreementCount, "disagreement"))
	for _, u := range r.Unchecked {
		c.say(w, "  %s %s", output.Counted(u.Rows, "row"), u.Why)
	}
	for _, f := range r.Findings {
		c.say(w, "\nFinding in %s: %s\n"+auditHeader, output.Counted(f.Rows, "row"), f.Message)
		for _, row := range f.Examples {
			c.sayRow(w, row)
		}
	}
}
