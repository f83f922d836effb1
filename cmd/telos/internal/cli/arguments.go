package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/policies"
)

// Operands checks a command's arguments against their names, as in Operands("FILTER", "[PURPOSE...]"). An argument
// in brackets may be left out, and one with "..." may be repeated.
func Operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return UsageError(cmd, fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "...")))
		case len(args) > len(names) && (len(names) == 0 || !strings.Contains(names[len(names)-1], "...")):
			return UsageError(cmd, fmt.Errorf("%q is one argument too many", args[len(names)]))
		case slices.Contains(args, ""):
			// An unset shell variable must not pass for "all" or "none".
			return UsageError(cmd, fmt.Errorf("argument %d is empty", slices.Index(args, "")+1))
		}
		return nil
	}
}

// UsageError returns err with the command's usage line, and with the exit status for a wrong command line.
func UsageError(cmd *cobra.Command, err error) error {
	return exit.Errorf(exit.Usage, "%v\nusage: %s", err, cmd.UseLine())
}

// FilterOperand reads HASH and PLUS as wildcards, as MQTT commands and query strings do.
func FilterOperand(text string) string { return policies.Unescape(text, "HASH", "PLUS") }

// OptionalOperand returns the argument at i, or "".
func OptionalOperand(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}
