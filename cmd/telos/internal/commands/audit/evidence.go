package audit

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

func newAuditExportCommand() *cobra.Command {
	var (
		c   auditCall
		dir string
	)
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print decisions as JSON Lines in the shape of OPA's decision log, oldest first",
		Long: `Print decisions as JSON Lines in the shape of OPA's decision log, oldest first.

With --evidence, write a period's segments, the change log and the signed checkpoints to a folder
instead. "telos audit verify" and "telos audit replay" check that folder without a server.`,
		Example: `  telos audit export --kind all --since 2026-05-01 --until 2026-05-31 > may.jsonl
  telos audit export --evidence may --since 2026-05-01 --until 2026-05-31`,
	}
	cmd.Flags().StringVar(&dir, "evidence", "", "new or empty `folder` to write evidence to")
	return c.bind(cmd, auditSelection, func([]string) error {
		if !cmd.Flags().Changed("evidence") {
			_, err := c.download("/v1/decisions/export")
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(c.query)) {
			if name != "since" && name != "until" {
				return cli.UsageError(cmd, fmt.Errorf("evidence holds every row of its period, so it takes no --%s",
					strings.ReplaceAll(name, "_", "-")))
			}
		}
		return c.saveEvidence(dir)
	})
}

func (c *auditCall) saveEvidence(dir string) error {
	switch entries, err := os.ReadDir(dir); {
	case dir == "":
		return cli.UsageError(c.cmd, errors.New("--evidence is empty; name a folder"))
	case len(entries) > 0:
		return fmt.Errorf("%s is not empty; give a new folder, so that two exports cannot mix", dir)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	progress := output.StartProgress(c.cmd.ErrOrStderr(), "Exporting", 0)
	defer progress.Stop()
	response, err := c.Open(c.cmd, restclient.Request{Path: "/v1/audit/evidence", Query: c.query})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	segments, err := unpackEvidence(io.TeeReader(response.Body, progress), dir)
	if err != nil {
		return fmt.Errorf("the evidence in %s is incomplete: %w", dir, err)
	}
	progress.Stop()
	// The key is not filled in: one that comes with the evidence proves nothing.
	out := c.cmd.OutOrStdout()
	c.say(out, "Wrote %s of decisions, the change log and the checkpoints to %s.", output.Counted(segments, "segment"),
		dir)
	c.say(out, `To check them with the key from "telos audit key": telos audit verify %s --key KEY`, dir)
	if segments == 0 {
		cli.PrintWarnings(c.cmd, []string{"The log has no decision in that period."})
	}
	return nil
}

// unpackEvidence returns how many segments there were.
func unpackEvidence(from io.Reader, dir string) (segments int, err error) {
	for files := tar.NewReader(from); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return 0, err
		}
		if !filepath.IsLocal(header.Name) {
			return 0, fmt.Errorf("the server sent a file called %q", header.Name)
		}
		err = saveFile(filepath.Join(dir, header.Name), files)
		if err != nil {
			return 0, err
		}
		if strings.HasSuffix(header.Name, ".parquet") {
			segments++
		}
	}
	// Warnings come after the answer's end, and the manifest is its last file.
	_, err = io.Copy(io.Discard, from)
	if err == nil {
		_, err = os.Stat(filepath.Join(dir, "evidence.note"))
	}
	return segments, err
}

func saveFile(path string, from io.Reader) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, from)
	return errors.Join(err, file.Close())
}

// readKeys takes each of given as a public key, or else as a file with one on each line.
func readKeys(given []string) (keys []string, err error) {
	for _, text := range given {
		data, err := os.ReadFile(text)
		if err != nil && strings.Count(text, "+") < 2 {
			return nil, fmt.Errorf(`--key takes what "telos audit key" prints, or a file with that: %w`, err)
		}
		if err == nil {
			text, _ = textfile.Decode(data) // what is not text is not a key either
		}
		keys = append(keys, strings.Fields(text)...)
	}
	return keys, nil
}

func newAuditKeyCommand() *cobra.Command {
	var show, rotate auditCall
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Print the public key that checkpoints are signed with",
		Long: `Print the public key that this server signs its checkpoints with. Hand it to your auditor now,
by another way than the evidence will take.`,
		Example: "  telos audit key > telos.pub",
	}
	cmd.AddCommand(rotate.bind(&cobra.Command{
		Use:   "rotate",
		Short: "Sign checkpoints with a new key, and print it",
		Long: `Replace this server's key, and print the new public key. The old key's last checkpoint names the
new one, so either key verifies an export that spans the change. Keep the old public key for
exports that were made before, and hand your auditor the new one for those of later periods.`,
		Example: "  telos audit key rotate >> telos.pub",
	}, nil, func([]string) error {
		return rotate.printKey(restclient.Request{Method: http.MethodPost, Path: "/v1/audit/key/rotate"})
	}))
	return show.bind(cmd, nil, func([]string) error { return show.printKey(restclient.Request{Path: "/v1/audit/key"}) })
}

func (c *auditCall) printKey(r restclient.Request) error {
	var answer restapi.Key
	return c.fetch(r, &answer, func(w io.Writer) { c.say(w, "%s", answer.Key) })
}

func newAuditSealCommand() *cobra.Command {
	var c auditCall
	cmd := &cobra.Command{
		Use:   "seal",
		Short: "Sign, seal and archive the decision log now",
		Long: "Do now what the server does by itself every few minutes: sign a checkpoint, seal the " +
			"latest\ndecisions into a segment, and copy both to the archive if there is one.",
		Example: "  telos audit seal",
	}
	c.AddJSONFlag(cmd)
	return c.bind(cmd, nil, func([]string) error {
		var done restapi.Sealing
		return c.fetch(restclient.Request{Method: http.MethodPost, Path: "/v1/audit/seal"}, &done, func(w io.Writer) {
			if done.Archive == "" {
				c.say(w, "Sealed %s. There is no --audit-archive, so segments stay in the database.",
					output.Counted(done.Sealed, "new segment"))
			} else {
				c.say(w, "Sealed %s, and moved %s to %s.", output.Counted(done.Sealed, "new segment"),
					output.Counted(done.Archived, "segment"), done.Archive)
			}
		})
	})
}
