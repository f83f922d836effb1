package policy

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/taxonomy"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func newPolicyImportCommand() *cobra.Command {
	var options textfile.Options
	cmd := &cobra.Command{
		Use:   "import FILE...",
		Short: "Print Rego for the purposes in W3C DPV, Fideslang or spreadsheet files",
		Long: `Print Rego for the purposes in one or more files; "-" is standard input. A parent may be in another file.
The format is told by the content: W3C DPV as CSV or JSON-LD; Fideslang data uses as CSV, YAML or JSON; or a
spreadsheet as .xlsx or CSV, with a column "purpose" and any of "parent", "also_under", "description" and "legal_basis".`,
		Example: `  telos policy import purposes.xlsx > policy/purposes.rego
  telos policy import dpv.csv sector-health.csv ours.csv > policy/purposes.rego`,
		Args: cli.Operands("FILE..."),
		RunE: func(cmd *cobra.Command, args []string) error {
			files := make([]taxonomy.File, len(args))
			for i, name := range args {
				content, _, err := cli.OpenOperand(cmd, name)
				if err != nil {
					return err
				}
				defer content.Close()
				files[i] = taxonomy.File{Name: name, Content: content}
			}
			imported, err := taxonomy.Read(files, options)
			if err != nil {
				return errors.New(output.Printable(err.Error()))
			}
			rego := imported.Rego()
			if _, err := regopolicy.Compile(cmd.Context(), map[string]string{"imported.rego": rego}); err != nil {
				return fmt.Errorf("%s does not make a valid policy: %w", strings.Join(args, " with "), err)
			}
			cli.PrintWarnings(cmd, imported.Warnings)
			cmd.PrintErrln("imported", output.Counted(len(imported.Purposes), "purpose"), "from", imported.Format)
			_, err = io.WriteString(cmd.OutOrStdout(), rego)
			return err
		},
	}
	cli.AddTableFlags(cmd, &options)
	return cmd
}
