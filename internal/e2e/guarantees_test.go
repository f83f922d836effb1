package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func readProjectFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(harness.Root(t), name))
	must(t, err)
	return string(text)
}

func TestGuaranteesNameOnlyTestsAndFlagsThatExist(t *testing.T) {
	t.Parallel()
	var source strings.Builder
	must(t, filepath.WalkDir(harness.Root(t), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		source.Write(text)
		return err
	}))
	page := readProjectFile(t, "docs/guarantees.md")
	tests := regexp.MustCompile(`\b(Test|Fuzz)[A-Z]\w*`).FindAllString(page, -1)
	flags := regexp.MustCompile("`(--[a-z-]+)").FindAllStringSubmatch(page, -1)
	if len(tests) == 0 || len(flags) == 0 {
		t.Fatalf("the page names %d tests and %d flags", len(tests), len(flags))
	}
	for _, name := range tests {
		equal(t, name+" exists", strings.Contains(source.String(), "\nfunc "+name+"("), true)
	}
	help, err := harness.Command(harness.Binary(t), "serve", "--help").Output()
	must(t, err)
	for _, flag := range flags {
		equal(t, flag[1]+" exists", regexp.MustCompile(flag[1]+`[^a-z-]`).Match(help), true)
	}
}
