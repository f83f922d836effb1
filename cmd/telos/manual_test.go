package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/cmd/telos/internal/demo"
)

var updateManual = flag.Bool("update", false, "rewrite the table of commands in docs/cli.md")

// allCommands returns the commands below cmd that help shows, without those that cobra adds.
func allCommands(cmd *cobra.Command) (all []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() && sub.Name() != "completion" {
			all = append(append(all, sub), allCommands(sub)...)
		}
	}
	return all
}

func readManual(t *testing.T, page string) string {
	text, err := os.ReadFile("../../docs/" + page)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestManualListsEveryCommand(t *testing.T) {
	const marker = "<!-- The table is made from the commands: go test ./cmd/telos -run Manual -update -->\n"
	table := "\n| Command | What it does | Flags |\n|---|---|---|\n"
	for _, cmd := range allCommands(newRootCommand()) {
		var flags []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if cmd.Flags().Lookup("server") == nil ||
				!slices.Contains([]string{"server", "token", "ca-file", "data"}, f.Name) {
				flags = append(flags, "`--"+f.Name+"`")
			}
		})
		if cmd.Name() == "serve" {
			flags = []string{"[Configuration](configuration.md)"}
		}
		use := strings.TrimPrefix(cmd.Parent().CommandPath()+" "+cmd.Use, "telos ")
		table += fmt.Sprintf("| `%s` | %s | %s |\n", strings.ReplaceAll(use, "|", `\|`), cmd.Short,
			strings.Join(flags, " "))
	}
	prose, found, _ := strings.Cut(readManual(t, "cli.md"), marker)
	if *updateManual {
		if err := os.WriteFile("../../docs/cli.md", []byte(prose+marker+table), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if found != table {
		t.Error("docs/cli.md is out of date; run go test ./cmd/telos -run Manual -update")
	}
}

func TestExamplesInHelpAndManualAreValid(t *testing.T) {
	examples := readManual(t, "cli.md") + readManual(t, "backup.md") + demo.Invitation + newRootCommand().Example
	for _, cmd := range allCommands(newRootCommand()) {
		examples += "\n" + cmd.Example
		if cmd.Example == "" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
	words := regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`)
	for _, line := range regexp.MustCompile(`(?m)^ *telos (.*)$`).FindAllStringSubmatch(strings.ReplaceAll(examples,
		"\\\n", ""), -1) {
		var args []string
		for _, word := range words.FindAllString(line[1], -1) {
			if strings.ContainsAny(word[:1], "#|<>&") {
				break
			}
			args = append(args, strings.Trim(word, `'"`))
		}
		cmd, rest, err := newRootCommand().Find(args)
		if err == nil {
			err = cmd.ParseFlags(rest)
		}
		if err == nil {
			err = cmd.ValidateArgs(cmd.Flags().Args())
		}
		if err != nil {
			t.Errorf("telos %s: %v", line[1], err)
		}
	}
}
