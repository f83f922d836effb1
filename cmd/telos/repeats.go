package main

import (
	"io"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
)

// warnOfRepeats warns if a flag that takes one value is given several, since all but the last are dropped.
// The warning quotes no value, because it might be a secret.
func warnOfRepeats(root *cobra.Command, args []string) {
	cmd, rest, err := root.Find(args)
	if err != nil {
		return
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.AddFlagSet(cmd.Flags())
	flags.AddFlagSet(cmd.InheritedFlags())
	last, warned := map[string]string{}, []string{}
	// The command's own parsing reports what is wrong with the arguments.
	_ = flags.ParseAll(rest, func(flag *pflag.Flag, value string) error {
		_, addsUp := flag.Value.(pflag.SliceValue)
		earlier, again := last[flag.Name]
		if again && earlier != value && !addsUp && !slices.Contains(warned, flag.Name) {
			cli.PrintWarnings(cmd, []string{
				"--" + flag.Name + " takes one value and is given several; only the last counts",
			})
			warned = append(warned, flag.Name)
		}
		last[flag.Name] = value
		return nil
	})
}
