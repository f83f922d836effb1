package releases

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

// A release's Go names are recorded as a program that uses them all, and the type checker judges whether that still
// compiles. So a type may move to another package, if an alias stays behind.
func TestGoNamesAreStillThere(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		report(t, loadModule(t, harness.Root(t)).check(t, readFile(t, r.path("api.go"))))
	})
}

func TestGuardSeesALostGoName(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	writeFile(t, filepath.Join(root, "go.mod"), "module example.com/m\n\ngo 1.26\n")
	writeFile(t, filepath.Join(root, "internal", "hidden", "hidden.go"), `package hidden
		type Options struct{ Depth int }
		type Moved struct{ N int }
		type Shrunk struct{}`)
	version := func(code string) {
		writeFile(t, filepath.Join(root, "p", "p.go"), "package p\nimport \"example.com/m/internal/hidden\"\n"+code)
	}
	version(`
		const Word, Gone = "a", 1
		type Moved struct{ N int }
		type Config struct { Size int; Inner hidden.Options }
		func (Config) Check() error { return nil }
		type Hook interface{ Run() }
		func Open(Moved) {}
		func Close(int) {}`)
	program := goProgram(t, root)
	version(`
		const Word = "b"
		type Moved = hidden.Moved
		type Config struct { Size int64; Inner hidden.Shrunk; List []int }
		func (*Config) Check() error { return nil }
		type Hook interface{ Run(); Stop() }
		func Open(Moved) {}
		func Close(int, bool) {}`)
	breaks := loadModule(t, root).check(t, program)
	for _, want := range []string{"Word", "Gone", "Size", "Depth", "Check", "Stop", "Close", "map key"} {
		expectBreak(t, breaks, want)
	}
	if text := strings.Join(breaks, "\n"); strings.Contains(text, "Moved") || strings.Contains(text, "Open") {
		t.Errorf("a type that moved behind an alias counts as a break:\n%s", text)
	}
}

// module is a Go module as the compiler sees it.
type module struct {
	types.Importer
	public []string // the import paths that others may use
}

func loadModule(t *testing.T, root string) module {
	t.Helper()
	list := func(args ...string) []string {
		var stderr strings.Builder
		cmd := exec.Command("go", append([]string{"list"}, args...)...)
		cmd.Dir, cmd.Stderr = root, &stderr
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("go list: %v\n%s", err, &stderr)
		}
		return lines(string(output))
	}
	public := slices.DeleteFunc(list("-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./..."), isInternal)
	compiled := map[string]string{}
	for _, line := range list(append([]string{"-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, public...)...) {
		path, file, _ := strings.Cut(line, " ")
		compiled[path] = file
	}
	open := func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) }
	return module{importer.ForCompiler(token.NewFileSet(), "gc", open), public}
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

// check returns the errors that compiling program would give.
func (m module) check(t *testing.T, program string) (breaks []string) {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "api.go", program, 0)
	must(t, err)
	source := strings.Split(program, "\n")
	config := types.Config{Importer: m, Error: func(err error) {
		fault, _ := errors.AsType[types.Error](err) // the checker reports no other kind
		line := files.Position(fault.Pos).Line
		breaks = append(breaks, fmt.Sprintf("%s\n\t%v", source[line-1], err))
	}}
	_, _ = config.Check("api", files, []*ast.File{file}, nil) // Error has had them all
	return breaks
}
