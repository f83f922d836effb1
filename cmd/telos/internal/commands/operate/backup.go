package operate

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

const (
	defaultDataDir = "telos-data"
	serviceDataDir = "/var/lib/telos"
)

// NewBackupCommand returns "telos backup".
func NewBackupCommand(version string) *cobra.Command {
	var (
		api      cli.API
		database string
		force    bool
	)
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save all that a server stores, whether it is running or not",
		Long: `Save the change log, policy, principals, tokens, decision log, persistent sessions and
retained messages in one checksummed file (- for standard output). If the server is running,
the backup is fetched from it. If it is stopped, its data is read directly.

The file holds personal data and password hashes, and is not encrypted. It holds neither the key
that signs checkpoints, nor the segments that have gone to --audit-archive.`,
		Example: `  telos backup telos.backup
  telos backup telos.backup --data /var/lib/telos --db postgres://telos@localhost/telos
  telos backup - | gpg --encrypt --recipient ops > telos.backup.gpg`,
		Args: cli.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			report := cmd.OutOrStdout()
			if args[0] == "-" {
				if output.IsTerminal(report) {
					return cli.UsageError(cmd, errors.New("a backup is not text; name a file, or redirect the output"))
				}
				report = cmd.ErrOrStderr()
			}
			var info controlplane.BackupInfo
			err := cli.SaveOperand(cmd, args[0], force, func(w io.Writer) (err error) {
				info, err = checkedBackup(cmd, w, func(w io.Writer) error {
					return takeBackup(cmd, w, api.Server, database, version)
				})
				return err
			})
			if err != nil {
				return err
			}
			if !info.Sessions {
				cli.PrintWarnings(cmd, []string{
					"this backup has no sessions or retained messages: they are in the broker's data folder (--data)",
				})
			}
			return reportBackup(report, info, api.AsJSON, "saved")
		},
	}
	cmd.Flags().StringVar(&database, "db", "", "Postgres `URL` of a server that may be stopped (TELOS_DB)")
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	api.WithReadFlags(cmd).MarkFlagsMutuallyExclusive("db", "server")
	return cmd
}

// checkedBackup reads back what take writes on its way to w, so that only a backup that can be restored counts as
// taken.
func checkedBackup(cmd *cobra.Command, w io.Writer, take func(io.Writer) error) (controlplane.BackupInfo, error) {
	progress := output.StartProgress(cmd.ErrOrStderr(), "backing up", 0)
	defer progress.Stop()
	reader, writer := io.Pipe()
	taken := make(chan struct{})
	go func() {
		defer close(taken)
		writer.CloseWithError(take(io.MultiWriter(w, progress, writer)))
	}()
	info, err := controlplane.CheckBackup(cmd.Context(), reader)
	reader.Close()
	<-taken
	return info, err
}

// takeBackup fetches the backup from a server if one is named, or is running on the data folder. Otherwise it reads
// the data folder and the database directly.
func takeBackup(cmd *cobra.Command, w io.Writer, server remote.Options, database, version string) error {
	if database != "" || cmp.Or(server.Server, os.Getenv("TELOS_SERVER")) == "" {
		named := cmp.Or(server.DataDir, os.Getenv("TELOS_DATA"))
		config := controlplane.Config{
			DataDir: named, DatabaseURL: cmp.Or(database, os.Getenv("TELOS_DB")), Version: version,
		}
		if named == "" && !cmd.Flags().Changed("data") {
			config.DataDir = firstFolder(defaultDataDir, serviceDataDir)
		}
		if config.DataDir == "" && config.DatabaseURL == "" {
			return fmt.Errorf("there is no data in %s or %s; give --data, --db or --server", defaultDataDir,
				serviceDataDir)
		}
		err := controlplane.Backup(cmd.Context(), w, config, func() (io.ReadCloser, error) {
			return broker.CopyStore(config.DataDir)
		})
		if !errors.Is(err, controlplane.ErrInUse) {
			return err
		}
		if named == "" && database != "" {
			return exit.Errorf(exit.Conflict, "a server is running on %s, perhaps with another database; "+
				"leave out --db to ask it, or give --data '' for the database alone", config.DataDir)
		}
		server.DataDir = config.DataDir
	}
	client, err := server.Connect()
	if err != nil {
		return err
	}
	response, err := client.Open(cmd.Context(), restclient.Request{Path: "/v1/backup"})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(w, response.Body)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return exit.Errorf(exit.Unavailable, "the server broke off the backup; its log has the cause")
	}
	return err
}

func firstFolder(paths ...string) string {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			return path
		}
	}
	return ""
}

func reportBackup(w io.Writer, info controlplane.BackupInfo, asJSON bool, verb string) error {
	if asJSON {
		return output.JSON(w, info)
	}
	contents := output.Counted(int(info.Rows), "row") + " from " + info.Database
	if info.Sessions {
		contents += ", with sessions and retained messages"
	}
	_, err := fmt.Fprintf(w, "%s revision %d of %s: %s\n", verb, info.Revision, output.Time(info.Created),
		output.Text(contents))
	if err == nil {
		_, err = io.WriteString(w, leftOut(info))
	}
	return err
}

// leftOut says what else it takes to have the whole decision log back.
func leftOut(info controlplane.BackupInfo) string {
	text := "not in the backup: the key that signs checkpoints (audit-key in the data folder)\n"
	if info.ArchivedSegments > 0 {
		text += fmt.Sprintf("in the archive only: %s of decisions in %s; a restored server needs the same "+
			"--audit-archive\n",
			output.Counted(int(info.ArchivedRows), "row"), output.Counted(int(info.ArchivedSegments), "segment"))
	}
	return text
}

// NewRestoreCommand returns "telos restore".
func NewRestoreCommand() *cobra.Command {
	var (
		target        controlplane.Config
		check, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Restore a backup into an empty data folder and database",
		Long: `Restore a backup (- for standard input) into an empty data folder and, with --db, an empty
Postgres database. If anything fails, nothing is restored. A backup from SQLite can be restored to
Postgres, and the other way round.

Withdrawals and erasures made after the backup are not in it. Make them again before clients connect.`,
		Example: `  telos restore telos.backup
  telos restore telos.backup --data new-data --db postgres://telos@localhost/telos
  telos restore telos.backup --check`,
		Args: cli.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			target.DataDir = cmp.Or(target.DataDir, os.Getenv("TELOS_DATA"), defaultDataDir)
			target.DatabaseURL = cmp.Or(target.DatabaseURL, os.Getenv("TELOS_DB"))
			// A file that can be read twice is checked before anything is touched.
			if stat, err := os.Stat(args[0]); check || err == nil && stat.Mode().IsRegular() && args[0] != "-" {
				info, err := readBackup(cmd, args[0], "checking", func(r io.Reader) (controlplane.BackupInfo, error) {
					return controlplane.CheckBackup(cmd.Context(), r)
				})
				if err != nil {
					return err
				}
				if check {
					return reportBackup(cmd.OutOrStdout(), info, asJSON, "the backup is whole, with")
				}
			}
			info, err := readBackup(cmd, args[0], "restoring", func(r io.Reader) (controlplane.BackupInfo, error) {
				return controlplane.Restore(cmd.Context(), r, target)
			})
			if errors.Is(err, controlplane.ErrInUse) || errors.Is(err, controlplane.ErrNotEmpty) {
				return exit.Errorf(exit.Conflict, "nothing was restored: %v", err)
			} else if err != nil {
				return err
			}
			cli.PrintWarnings(cmd, []string{"withdrawals, erasures and revocations since " + output.Time(info.Created) +
				" are not in the backup; make them again"})
			return reportBackup(cmd.OutOrStdout(), info, asJSON, "restored")
		},
	}
	cmd.Flags().StringVar(&target.DataDir, "data", "", "data `folder` to fill (TELOS_DATA; default: "+defaultDataDir+
		")")
	cmd.Flags().StringVar(&target.DatabaseURL, "db", "",
		"Postgres `URL` to fill (TELOS_DB; default: SQLite in the data folder)")
	cmd.Flags().BoolVar(&check, "check", false, "restore nothing, and only check that the backup is whole")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print what the backup holds as JSON")
	return cmd
}

func readBackup(
	cmd *cobra.Command, name, doing string, read func(io.Reader) (controlplane.BackupInfo, error),
) (controlplane.BackupInfo, error) {
	file, size, err := cli.OpenOperand(cmd, name)
	if err != nil {
		return controlplane.BackupInfo{}, err
	}
	defer file.Close()
	progress := output.StartProgress(cmd.ErrOrStderr(), doing, size)
	defer progress.Stop()
	return read(io.TeeReader(file, progress))
}
