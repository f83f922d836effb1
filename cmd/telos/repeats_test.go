package main

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestEveryRepeatedFlagAddsUpOrIsWarnedOf(t *testing.T) {
	warningsFor := func(args ...string) string {
		var said strings.Builder
		root := newRootCommand()
		root.SetErr(&said)
		warnOfRepeats(root, args)
		return said.String()
	}
	for _, cmd := range allCommands(newRootCommand()) {
		path := strings.Fields(cmd.CommandPath())[1:]
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			flag := "--" + f.Name
			said := warningsFor(append(path, flag+"=secret", flag+"=other", flag+"=third")...)
			want := "warning: " + flag + " takes one value and is given several; only the last counts\n"
			if _, addsUp := f.Value.(pflag.SliceValue); addsUp {
				want = ""
			}
			if said != want {
				t.Errorf("%s with %s three times said %q, want %q", cmd.CommandPath(), flag, said, want)
			}
		})
	}
	if said := warningsFor("audit", "--since", "1h", "--since=1h"); said != "" {
		t.Errorf("a repeat that drops nothing said %q", said)
	}
}
