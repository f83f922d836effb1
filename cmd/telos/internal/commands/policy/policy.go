package policy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// NewPolicyCommand returns "telos policy".
func NewPolicyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policy",
		Short: "Check, test and deploy the Rego that declares purposes, roles and rules",
		Example: `  telos policy pull policy    # start from what the server has
  telos policy test policy
  telos policy diff policy    # who would gain or lose access?
  telos policy push policy`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return exit.Errorf(exit.Usage, `there is no command "policy %s"; see "telos policy --help"`, args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newPolicyCheckCommand(), newPolicyTestCommand(), newPolicyImportCommand(),
		newPolicyDiffCommand(), newPolicyPushCommand(), newPolicyPullCommand(), newPolicyHistoryCommand(),
		newPolicyRollbackCommand())
	return cmd
}

// policySource is a policy on disk: a folder, or one file.
type policySource struct {
	dir     string // what the modules' names are relative to
	modules map[string]string
}

// readPolicySource reads the path in args, or else the current folder.
func readPolicySource(args []string) (*policySource, error) {
	path := "."
	if len(args) > 0 {
		path = args[0]
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	source := &policySource{dir: path}
	if info.IsDir() {
		source.modules, err = regopolicy.ReadFS(os.DirFS(path))
	} else {
		source.dir = filepath.Dir(path)
		source.modules, err = regopolicy.ReadFile(os.DirFS(source.dir), filepath.Base(path))
	}
	return source, source.locateProblems(err)
}

// locateProblems makes the files in a policy's problems relative to the current folder, so that editors find them.
func (s *policySource) locateProblems(err error) error {
	refused, ok := errors.AsType[*regopolicy.CompileError](err)
	if !ok {
		return err
	}
	for i, problem := range refused.Problems {
		refused.Problems[i].File = filepath.Join(s.dir, problem.File)
	}
	return fmt.Errorf("the policy is refused:\n%s", output.Printable(refused.Error()))
}

func (s *policySource) compile(ctx context.Context) (*regopolicy.Program, error) {
	program, err := regopolicy.Compile(ctx, s.modules)
	return program, s.locateProblems(err)
}
