package main

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
)

func newSettingsCommand() *cobra.Command {
	return listing("settings", "Show or change how the broker decides", "  telos settings\n  telos settings set strict=true --dry-run",
		newSettingsListCommand, newSettingsSetCommand())
}

func newSettingsListCommand() *cobra.Command {
	var api apiCall
	return api.reads(&cobra.Command{
		Use:     "list",
		Short:   "Show the settings in force",
		Example: "  telos settings list --json",
		Args:    operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var settings map[string]any
			if err := api.ask(cmd, remote.Request{Path: "/v1/settings"}, &settings); err != nil || api.asJSON {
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
	var api apiCall
	return api.writes(&cobra.Command{
		Use:   "set KEY=VALUE...",
		Short: "Change settings on the running server, all in one revision",
		Long: `Change settings on the running server, all in one revision. mode is subscribe, publish or
hybrid; strict, prohibit_ancestors and declared_only are true or false.`,
		Example: "  telos settings set mode=publish\n  telos settings set strict=true declared_only=true --dry-run",
		Args:    operands("KEY=VALUE..."),
		ValidArgsFunction: completeWords("mode=subscribe", "mode=publish", "mode=hybrid", "strict=true", "strict=false",
			"prohibit_ancestors=true", "prohibit_ancestors=false", "declared_only=true", "declared_only=false"),
		RunE: func(cmd *cobra.Command, args []string) error {
			body := map[string]any{}
			for _, arg := range args {
				key, value, found := strings.Cut(strings.ToLower(arg), "=")
				if key = strings.ReplaceAll(key, "-", "_"); !found || body[key] != nil {
					return usageError(cmd, fmt.Errorf("%q: give each setting once, as in strict=true", arg))
				}
				if body[key] = value; value == "true" || value == "false" {
					body[key] = value == "true"
				}
			}
			return api.change(cmd, remote.Request{Method: http.MethodPut, Path: "/v1/settings", Body: body}, "set "+strings.Join(args, " "))
		},
	})
}
