package policy

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewSettingsCommand returns "telos settings".
func NewSettingsCommand() *cobra.Command {
	return cli.ListingCommand("settings", "Show or change how the broker decides",
		"  telos settings\n  telos settings set strict=true --dry-run",
		newSettingsListCommand, newSettingsSetCommand())
}

func newSettingsListCommand() *cobra.Command {
	var api cli.API
	return api.WithReadFlags(&cobra.Command{
		Use:     "list",
		Short:   "Show the settings in force",
		Example: "  telos settings list --json",
		Args:    cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var settings map[string]any
			if err := api.Ask(cmd, restclient.Request{Path: "/v1/settings"}, &settings); err != nil || api.AsJSON {
				return err
			}
			delete(settings, "revision")
			rows := [][]string{{"SETTING", "VALUE"}}
			for _, key := range slices.Sorted(maps.Keys(settings)) {
				rows = append(rows, []string{key, fmt.Sprint(settings[key])})
			}
			return output.Table(cmd.OutOrStdout(), rows)
		},
	})
}

func newSettingsSetCommand() *cobra.Command {
	var api cli.API
	return api.WithWriteFlags(&cobra.Command{
		Use:   "set KEY=VALUE...",
		Short: "Change settings on the running server, all in one revision",
		Long: `Change settings on the running server, all in one revision. mode is subscribe, publish or
hybrid; strict, prohibit_ancestors and declared_only are true or false.`,
		Example: "  telos settings set mode=publish\n  telos settings set strict=true declared_only=true --dry-run",
		Args:    cli.Operands("KEY=VALUE..."),
		ValidArgsFunction: cli.CompleteWords("mode=subscribe", "mode=publish", "mode=hybrid", "strict=true",
			"strict=false",
			"prohibit_ancestors=true", "prohibit_ancestors=false", "declared_only=true", "declared_only=false"),
		RunE: func(cmd *cobra.Command, args []string) error {
			body := map[string]any{}
			for _, arg := range args {
				key, value, found := strings.Cut(strings.ToLower(arg), "=")
				key = strings.ReplaceAll(key, "-", "_")
				if !found || body[key] != nil {
					return cli.UsageError(cmd, fmt.Errorf("%q: give each setting once, as in strict=true", arg))
				}
				body[key] = value
				if value == "true" || value == "false" {
					body[key] = value == "true"
				}
			}
			return api.Change(cmd, restclient.Request{Method: http.MethodPut, Path: "/v1/settings", Body: body},
				"set "+strings.Join(args, " "))
		},
	})
}
