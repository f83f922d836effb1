package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/access"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/audit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/bench"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/consent"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/inspect"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/operate"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/policy"
	"github.com/telos-mqtt/telos/cmd/telos/internal/commands/run"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
)

// Help lists commands in the order in which they are added.
func init() { cobra.EnableCommandSorting = false }

func newRootCommand() *cobra.Command {
	version := buildVersion()
	root := &cobra.Command{
		Use:   "telos",
		Short: "An MQTT broker that delivers personal data only for the purposes it was collected for",
		Example: `  telos demo      # see it work
  telos serve     # run it; the other commands find this server and its token
  telos reserve 'home/#' --allow operational --prohibit marketing
  telos explain home/power marketing`,
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	addGroup(root, "Run", run.NewDemoCommand(version), run.NewServeCommand(version))
	addGroup(root, "Consent",
		consent.NewReserveCommand(), consent.NewWithdrawCommand(), consent.NewReservationsCommand(),
		consent.NewPresubscribeCommand(), audit.NewEraseCommand(), audit.NewErasuresCommand())
	addGroup(root, "Policy and access",
		policy.NewPolicyCommand(), policy.NewPurposesCommand(), access.NewPrincipalsCommand(),
		access.NewTokensCommand(), policy.NewSettingsCommand())
	addGroup(root, "Inspect",
		inspect.NewExplainCommand(), inspect.NewClientsCommand(), inspect.NewChangesCommand(), audit.NewAuditCommand())
	addGroup(root, "Operate",
		operate.NewHealthCommand(), operate.NewBackupCommand(version), operate.NewRestoreCommand(),
		operate.NewNodesCommand(), bench.NewBenchCommand(), operate.NewVersionCommand(version))
	root.SetHelpCommandGroupID("Operate")
	root.SetCompletionCommandGroupID("Operate")
	root.InitDefaultCompletionCmd()

	root.SetVersionTemplate("telos {{.Version}}\n")
	root.SetFlagErrorFunc(cli.UsageError)
	refuseMisuse(root)
	return root
}

// addGroup adds commands that "telos --help" lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// refuseMisuse makes wrong arguments, flags or subcommands a usage error, for cmd and every command below it.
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
		if _, hasStatus := errors.AsType[*exit.Error](err); err == nil || hasStatus {
			return err
		}
		return cli.UsageError(cmd, err)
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
	return exit.Errorf(exit.Usage, "there is no command %q; %s", cmd.CommandPath()+" "+args[0], hint)
}
