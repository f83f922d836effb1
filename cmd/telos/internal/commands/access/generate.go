package access

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/secretfile"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

type generateOptions struct {
	api            cli.API
	roles          []string
	table          textfile.Options
	column, output string
	replace        bool
}

func newPrincipalsGenerateCommand() *cobra.Command {
	var o generateOptions
	cmd := &cobra.Command{
		Use:   "generate NAMES OUTPUT",
		Short: "Make a principal with a random secret for each name in a list",
		Long: `Make a principal with a random secret for each name in the file NAMES (- for standard input).
It has a name on each line, or is a CSV file or a workbook with a column "name". If any name is
wrong or taken, nothing is made.

The secrets go to the new file OUTPUT (- for standard output) as CSV. Telos cannot show them again.`,
		Example: `  telos principals generate cars.txt secrets.csv --role car
  telos principals generate fleet.xlsx secrets.csv --column VIN --replace`,
		Args: cli.Operands("NAMES", "OUTPUT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.output = args[1]
			return o.run(cmd, args[0])
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&o.roles, "role", nil,
		"`roles` for every principal in the list (default: existing principals keep theirs)")
	flags.BoolVar(&o.replace, "replace", false, "also give a new secret to principals that exist")
	flags.StringVar(&o.column, "column", "", "the `header` of the names (default: one such as name or device)")
	cli.CompleteFlags(cmd, o.api.CompleteRoles(), "role")
	cli.AddTableFlags(cmd, &o.table)
	return o.api.WithWriteFlags(cmd)
}

func (o *generateOptions) run(cmd *cobra.Command, list string) error {
	names, _, err := cli.OpenOperand(cmd, list)
	if err != nil {
		return err
	}
	defer names.Close()
	// The place for the secrets is made first, so that most faults show while nothing has changed.
	to, err := openSecretsOutput(o.output, cmd.OutOrStdout())
	if err != nil {
		return err
	}
	defer to.dropIfUnused()
	signal.Ignore(syscall.SIGPIPE) // a closed pipe must not end the only process that has the secrets

	query := restclient.Query("roles", output.List(o.roles), "column", o.column, "encoding", o.table.Encoding,
		"sheet", o.table.Sheet, "replace", fmt.Sprint(o.replace))
	result, err := o.api.Send(cmd, restclient.Request{
		Method: http.MethodPost, Path: "/v1/principals/generate", Query: query, Body: names,
	})
	if err != nil {
		return withAdviceIfUnsure(err)
	}
	made := output.Counted(len(result.Secrets), "secret")
	if !result.DryRun {
		if err := to.save(secretfile.CSV(result.Secrets), cmd.ErrOrStderr()); err != nil {
			cli.PrintWarnings(cmd, result.Warnings)
			return fmt.Errorf("generated %s (revision %d), but %w", made, result.Revision, err)
		}
	}
	if result.Secrets != nil && o.output == "-" {
		cmd.SetOut(cmd.ErrOrStderr()) // standard output holds the CSV alone
		made += " on standard output"
	} else {
		made += " in " + o.output
	}
	result.Secrets = nil
	return o.api.Report(cmd, result, "generated "+made)
}

// withAdviceIfUnsure adds what to do if the server may have made the change, and its answer was lost.
func withAdviceIfUnsure(err error) error {
	refusal, ok := errors.AsType[*exit.Error](err)
	if ok && refusal.HTTP != 0 && refusal.HTTP < http.StatusInternalServerError {
		return err
	}
	return fmt.Errorf("%w\nNo secret has arrived. If the principals were made all the same, run this again with "+
		"--replace", err)
}

// secretsOutput is where secrets are to go.
type secretsOutput struct {
	name   string
	writer io.Writer
	file   *os.File // nil for standard output
	used   bool
}

// openSecretsOutput never replaces a file, since that may hold the only copy of other secrets.
func openSecretsOutput(name string, stdout io.Writer) (*secretsOutput, error) {
	if name == "-" {
		return &secretsOutput{name: "standard output", writer: stdout}, nil
	}
	file, err := os.OpenFile(name, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, exit.Errorf(exit.Conflict, "%s exists, and may hold other secrets; name a new file", name)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write %s, so nothing was generated: %w", name, errors.Unwrap(err))
	}
	return &secretsOutput{name: name, writer: file, file: file}, nil
}

func (s *secretsOutput) dropIfUnused() {
	if s.file != nil && !s.used {
		s.file.Close()
		os.Remove(s.file.Name())
	}
}

func (s *secretsOutput) write(secrets []byte) error {
	_, err := s.writer.Write(secrets)
	if err == nil && s.file != nil {
		err = errors.Join(s.file.Sync(), s.file.Close())
	}
	s.used = err == nil
	return err
}

// save writes the secrets. If it cannot, it puts them in a temporary file or else on lastResort, and its error says
// where they are.
func (s *secretsOutput) save(secrets []byte, lastResort io.Writer) error {
	cause := s.write(secrets)
	if cause == nil {
		return nil
	}
	failure := fmt.Errorf("cannot write %s: %w", s.name, cause)
	if file, err := os.CreateTemp("", "telos-secrets-*.csv"); err == nil {
		spare := secretsOutput{writer: file, file: file}
		defer spare.dropIfUnused()
		if spare.write(secrets) == nil {
			return fmt.Errorf("%w\nThe secrets are in %s instead; move that file", failure, file.Name())
		}
	}
	_, _ = lastResort.Write(secrets) // if this fails, so does the message
	return fmt.Errorf("%w\nNo other file could be written either, so the secrets are printed above", failure)
}
