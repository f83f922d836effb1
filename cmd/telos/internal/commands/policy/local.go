package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func newPolicyCheckCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "check [PATH]",
		Short:   "Compile a folder or file of Rego as the server would; needs no server",
		Example: "  telos policy check policy",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			program, err := source.compile(cmd.Context())
			if err != nil {
				return err
			}
			cli.PrintWarnings(cmd, program.Warnings())
			policy := program.Policy()
			if asJSON {
				return output.JSON(cmd.OutOrStdout(), policy)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "ok: %s and %s in %s\n",
				output.Counted(len(policy.Hierarchy.Declarations()), "purpose"), output.Counted(len(policy.Roles),
					"role"), output.Counted(len(source.modules), "file"))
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
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := readPolicySource(args)
			if err != nil {
				return err
			}
			results, err := regopolicy.RunTests(cmd.Context(), source.modules)
			if err != nil {
				return source.locateProblems(err)
			}
			if len(results) == 0 {
				return errors.New("the policy compiles, but has no tests: write rules named test_... in package " +
					"telos.policy_test")
			}
			report, failure := reportPolicyTests(results)
			if asJSON {
				return cmp.Or(output.JSON(cmd.OutOrStdout(), results), failure)
			}
			fmt.Fprint(cmd.OutOrStdout(), output.Printable(report))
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
		return report.String(), fmt.Errorf("%d of %s failed", failed, output.Counted(len(results)-skipped, "test"))
	}
	fmt.Fprintln(&report, output.Counted(len(results)-skipped, "test"), "passed")
	return report.String(), nil
}
