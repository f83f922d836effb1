package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
)

// commandGroups order "telos --help". A command that is not named here goes in the last.
var commandGroups = []struct {
	title    string
	commands []string
}{
	{"Run", []string{"demo", "serve"}},
	{"Consent", []string{"reserve", "withdraw", "reservations", "presubscribe", "erase", "erasures"}},
	{"Policy and access", []string{"policy", "purposes", "principals", "tokens", "settings"}},
	{"Inspect", []string{"explain", "clients", "changes", "audit"}},
	{"Operate", []string{"health", "backup", "restore", "nodes", "bench", "version"}},
}

func init() { cobra.EnableCommandSorting = false }

// arranged adds the everyday commands to root, groups them all, and makes every misuse exit with StatusUsage.
func arranged(root *cobra.Command) *cobra.Command {
	root.AddCommand(newDemoCommand(), newReserveCommand(), newWithdrawCommand(), newReservationsCommand(), newPresubscribeCommand(),
		newPurposesCommand(), newPrincipalsCommand(), newTokensCommand(), newSettingsCommand(),
		newExplainCommand(), newClientsCommand(), newChangesCommand(), newBackupCommand(), newRestoreCommand(), newVersionCommand())
	root.AddCommand(newHealthCommand())
	root.Version = buildVersion()
	root.SetVersionTemplate("telos {{.Version}}\n")
	root.Example = `  telos demo      # see it work
  telos serve     # run it; the other commands find this server and its token
  telos reserve 'home/#' --allow operational --prohibit marketing
  telos explain home/power marketing`
	root.SetFlagErrorFunc(usageError)
	groupCommands(root)
	root.InitDefaultCompletionCmd()
	refuseMisuse(root)
	return root
}

func groupCommands(root *cobra.Command) {
	rest, last := slices.Clone(root.Commands()), ""
	root.ResetCommands()
	add := func(cmd *cobra.Command) { cmd.GroupID = last; root.AddCommand(cmd) }
	for _, group := range commandGroups {
		last = group.title
		root.AddGroup(&cobra.Group{ID: last, Title: last + ":"})
		for _, name := range group.commands {
			if i := slices.IndexFunc(rest, func(cmd *cobra.Command) bool { return cmd.Name() == name }); i >= 0 {
				add(rest[i])
				rest = slices.Delete(rest, i, i+1)
			}
		}
	}
	for _, cmd := range rest {
		add(cmd)
	}
	root.SetHelpCommandGroupID(last)
	root.SetCompletionCommandGroupID(last)
}

func refuseMisuse(cmd *cobra.Command) {
	check := cmd.Args
	// Cobra would answer a misspelt subcommand with help and success.
	if !cmd.Runnable() {
		cmd.RunE, check = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }, nil
	}
	if check == nil && cmd.HasSubCommands() {
		check = knownSubcommand
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		if err == nil && check != nil {
			err = check(cmd, args)
		}
		if _, coded := errors.AsType[exitCoder](err); err == nil || coded {
			return err
		}
		return usageError(cmd, err)
	}
	for _, sub := range cmd.Commands() {
		refuseMisuse(sub)
	}
}

func knownSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	hint := fmt.Sprintf(`see "%s --help"`, cmd.CommandPath())
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		hint = "did you mean " + strings.Join(near, " or ") + "?"
	}
	return remote.Errorf(remote.StatusUsage, "there is no command %q; %s", cmd.CommandPath()+" "+args[0], hint)
}

// operands checks arguments against their names. One in brackets may be left out, and one with "..." repeats.
func operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return usageError(cmd, fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "...")))
		case len(args) > len(names) && (len(names) == 0 || !strings.Contains(names[len(names)-1], "...")):
			return usageError(cmd, fmt.Errorf("%q is one argument too many", args[len(names)]))
		case slices.Contains(args, ""):
			// An unset shell variable must not pass for "all" or "none".
			return usageError(cmd, fmt.Errorf("argument %d is empty", slices.Index(args, "")+1))
		}
		return nil
	}
}

func usageError(cmd *cobra.Command, err error) error {
	return remote.Errorf(remote.StatusUsage, "%v\nusage: %s", err, cmd.UseLine())
}

// withUsage makes wrong arguments a usage error.
func withUsage(check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if err := check(cmd, args); err != nil {
			return usageError(cmd, err)
		}
		return nil
	}
}
