package e2e

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

const (
	widestLine = 120
	tabWidth   = 4
)

// layoutFaults returns the lines of a Go file that are too wide, or that change something in the header of an if or a
// switch. Lines with a raw string may be wider, because struct tags and examples of files cannot be wrapped.
func layoutFaults(t *testing.T, source []byte) (lines []int) {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "", source, parser.SkipObjectResolution)
	must(t, err)
	lineOf := func(p token.Pos) int { return files.Position(p).Line }
	raw := map[int]bool{}
	ast.Inspect(file, func(node ast.Node) bool {
		var header ast.Stmt
		switch n := node.(type) {
		case *ast.IfStmt:
			header = n.Init
		case *ast.SwitchStmt:
			header = n.Init
		case *ast.BasicLit:
			for line := lineOf(n.Pos()); n.Value[0] == '`' && line <= lineOf(n.End()); line++ {
				raw[line] = true
			}
		}
		if assignment, ok := header.(*ast.AssignStmt); header != nil && (!ok || assignment.Tok != token.DEFINE) {
			lines = append(lines, lineOf(header.Pos()))
		}
		return true
	})
	for i, line := range strings.Split(string(source), "\n") {
		if utf8.RuneCountInString(line)+(tabWidth-1)*strings.Count(line, "\t") > widestLine && !raw[i+1] {
			lines = append(lines, i+1)
		}
	}
	return lines
}

func TestLinesAreShortAndHeadersChangeNothing(t *testing.T) {
	t.Parallel()
	wide := strings.Repeat("x", widestLine)
	example := "package p\nfunc f() {\nif a := g(); a {}\nif b++; b > 1 {}\nswitch c = g(); c {}\n// " + wide +
		"\n_ = `" + wide + "`\n}"
	if got, want := layoutFaults(t, []byte(example)), []int{4, 5, 6}; !slices.Equal(got, want) {
		t.Fatalf("the example has faults in lines %v, want %v", got, want)
	}
	const root = "../.."
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && path != root && (entry.Name() == "testdata" || entry.Name()[0] == '.') {
			return filepath.SkipDir
		}
		if filepath.Ext(path) != ".go" {
			return nil
		}
		source, err := os.ReadFile(path)
		must(t, err)
		for _, line := range layoutFaults(t, source) {
			t.Errorf("%s:%d: wrap the line at %d columns, and let the header of an if or a switch only declare",
				path, line, widestLine)
		}
		return nil
	}))
}
