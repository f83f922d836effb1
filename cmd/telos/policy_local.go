package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/cmd/telos/internal/taxonomy"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func newPolicyCheckCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "check [PATH]",
		Short:   "Compile a folder or file of Rego as the server would; needs no server",
		Example: "  telos policy check policy",
		Args:    withUsage(cobra.MaximumNArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			program, err := source.compile(cmd.Context())
			if err != nil {
				return err
			}
			printWarnings(cmd, program.Warnings())
			policy := program.Policy()
			if asJSON {
				return output.JSON(cmd.OutOrStdout(), policy)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "ok: %s and %s in %s\n",
				counted(len(policy.Hierarchy.Declarations()), "purpose"), counted(len(policy.Roles), "role"), counted(len(source.modules), "file"))
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the compiled purposes and roles as JSON")
	return cmd
}

func newPolicyTestCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "test [PATH]",
		Short:   "Check a policy and run its test_ rules; needs no server",
		Example: "  telos policy test policy",
		Args:    withUsage(cobra.MaximumNArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			results, err := regopolicy.RunTests(cmd.Context(), source.modules)
			if err != nil {
				return source.located(err)
			}
			if len(results) == 0 {
				return errors.New("the policy compiles, but has no tests: write rules named test_... in package telos.policy_test")
			}
			report, failure := reportPolicyTests(results)
			if asJSON {
				return cmp.Or(output.JSON(cmd.OutOrStdout(), results), failure)
			}
			fmt.Fprint(cmd.OutOrStdout(), remote.Printable(report))
			return failure
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the results as JSON")
	return cmd
}

// reportPolicyTests returns the results in words, and an error if any test failed.
func reportPolicyTests(results []regopolicy.TestResult) (string, error) {
	var report strings.Builder
	failed, skipped := 0, 0
	for _, result := range results {
		switch {
		case result.Skipped:
			skipped++
			fmt.Fprintln(&report, "skip", result.Name)
		case result.Failure != "":
			failed++
			fmt.Fprintf(&report, "FAIL %s\n     %s\n", result.Name, result.Failure)
		default:
			fmt.Fprintln(&report, "ok  ", result.Name)
		}
		for line := range strings.Lines(result.Output) {
			fmt.Fprintln(&report, "     printed:", strings.TrimSuffix(line, "\n"))
		}
	}
	if failed > 0 {
		return report.String(), fmt.Errorf("%d of %s failed", failed, counted(len(results)-skipped, "test"))
	}
	fmt.Fprintln(&report, counted(len(results)-skipped, "test"), "passed")
	return report.String(), nil
}

func newPolicyImportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE",
		Short: "Print Rego for the purposes in a W3C DPV, Fideslang or spreadsheet file",
		Long: `Print Rego for the purposes in a file; "-" is standard input. The format is told by the content:
W3C DPV as CSV; Fideslang data uses as CSV, YAML or JSON; or a spreadsheet saved as CSV, with a
column "purpose" and any of "parent", "also_under", "description" and "legal_basis".`,
		Example: "  telos policy import purposes.csv > policy/purposes.rego",
		Args:    withUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			in := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				in = file
			}
			data, err := io.ReadAll(io.LimitReader(in, taxonomy.MaxFileBytes+1))
			if err != nil {
				return err
			}
			imported, err := taxonomy.Read(data)
			if err != nil {
				return fmt.Errorf("%s: %s", args[0], remote.Printable(err.Error()))
			}
			rego := imported.Rego()
			if _, err := regopolicy.Compile(cmd.Context(), map[string]string{"imported.rego": rego}); err != nil {
				return fmt.Errorf("%s does not make a valid policy: %w", args[0], err)
			}
			printWarnings(cmd, imported.Warnings)
			cmd.PrintErrln("imported", counted(len(imported.Purposes), "purpose"), "from", imported.Format)
			_, err = io.WriteString(cmd.OutOrStdout(), rego)
			return err
		},
	}
}
