package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func newPolicyPullCommand() *cobra.Command {
	var (
		api      cli.API
		revision uint64
		force    bool
	)
	cmd := &cobra.Command{
		Use:   "pull [FOLDER]",
		Short: "Write the server's policy into a folder",
		Long: `Write the server's policy into a folder, by default the current one. A file with other content is
overwritten only with --force, and no file is ever removed.`,
		Example: `  telos policy pull policy
  telos policy pull old-policy --revision 12`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, query := append(args, ".")[0], url.Values{}
			if revision > 0 {
				query.Set("revision", fmt.Sprint(revision))
			}
			var stored restapi.PolicySource
			err := api.Do(cmd, restclient.Request{Path: "/v1/policy", Query: query}, &stored)
			if err != nil {
				return err
			}
			warnings, err := writeModules(dir, stored.Modules, force)
			if err != nil {
				return err
			}
			cli.PrintWarnings(cmd, warnings)
			fmt.Fprintf(cmd.OutOrStdout(), "%s has the policy of revision %d: %s\n", dir, stored.Revision,
				output.Counted(len(stored.Modules), "file"))
			return nil
		},
	}
	cmd.Flags().Uint64Var(&revision, "revision", 0, "take the policy that was in force at this `revision`")
	cmd.Flags().BoolVar(&force, "force", false, "overwrite files that differ from the server's")
	return api.WithServerFlags(cmd)
}

// writeModules writes nothing if any file is in the way, and nothing outside dir.
func writeModules(dir string, modules map[string]string, force bool) (warnings []string, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	var missing, differing []string
	for _, name := range slices.Sorted(maps.Keys(modules)) {
		if err := regopolicy.CheckName(name); err != nil {
			return nil, fmt.Errorf("the server's policy cannot be saved: %w", err)
		}
		switch data, err := root.ReadFile(name); {
		case errors.Is(err, fs.ErrNotExist):
			missing = append(missing, name)
		case err != nil:
			return nil, err
		case asSaved(string(data)) != asSaved(modules[name]):
			differing = append(differing, name)
		}
	}
	if len(differing) > 0 && !force {
		return nil, exit.Errorf(exit.Conflict,
			`%s has its own version of %s; compare with "telos policy diff", or overwrite with --force`, dir,
			strings.Join(differing, ", "))
	}
	for _, name := range slices.Concat(missing, differing) {
		if err := errors.Join(root.MkdirAll(filepath.Dir(name), 0o755), root.WriteFile(name, []byte(modules[name]),
			0o644)); err != nil {
			return nil, err
		}
	}
	// The pull has worked, whatever else the folder holds.
	present, _ := regopolicy.ReadFS(root.FS())
	for _, name := range slices.Sorted(maps.Keys(present)) {
		if _, pulled := modules[name]; !pulled {
			warnings = append(warnings, filepath.Join(dir, name)+" is not in the server's policy; a push would add it")
		}
	}
	return warnings, nil
}
