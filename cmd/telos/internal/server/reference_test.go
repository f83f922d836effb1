package server

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "rewrite the table of flags in docs/configuration.md")

func TestManualListsEveryFlag(t *testing.T) {
	const page, marker = "../../../../docs/configuration.md", "<!-- The table is made from the flags: go test " +
		"./cmd/telos/internal/server -update -->\n"
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	NewOptions(flags)
	var table strings.Builder
	table.WriteString("\n| Flag | Default | Meaning |\n|---|---|---|\n")
	flags.VisitAll(func(f *pflag.Flag) {
		_, usage := pflag.UnquoteUsage(f)
		value := "`" + f.DefValue + "`"
		if f.DefValue == "" || f.DefValue == "[]" || f.DefValue == "false" {
			value = ""
		}
		fmt.Fprintf(&table, "| `--%s` | %s | %s |\n", f.Name, strings.ReplaceAll(value, "|", `\|`), usage)
	})
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	prose, found, _ := strings.Cut(string(text), marker)
	if *update {
		if err := os.WriteFile(page, []byte(prose+marker+table.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if found != table.String() {
		t.Errorf("%s is out of date; run this test with -update", page)
	}
}
