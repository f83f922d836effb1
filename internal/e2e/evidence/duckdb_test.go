package evidence

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// duckDB returns a function that runs SQL in a folder, with the DuckDB that "make test" installs.
func duckDB(t *testing.T) func(dir, query string) [][]string {
	node := testenv.Program(t, "node", "nodejs")
	modules := filepath.Join(harness.Root(t), ".tools", "duckdb", "node_modules")
	_, err := os.Stat(filepath.Join(modules, "@duckdb", "node-api"))
	if err != nil {
		testenv.Missing(t, `@duckdb/node-api (with "make test-packages")`)
	}
	script, err := filepath.Abs(filepath.Join("testdata", "query.js"))
	must(t, err)
	return func(dir, query string) (rows [][]string) {
		var stderr strings.Builder
		cmd := exec.Command(node, script)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "NODE_PATH="+modules)
		cmd.Stdin, cmd.Stderr = strings.NewReader(query), &stderr
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("DuckDB: %v\n%s", err, &stderr)
		}
		for line := range strings.Lines(string(output)) {
			rows = append(rows, strings.Split(strings.TrimSpace(line), "|"))
		}
		return rows
	}
}

func TestDuckDBAnswersTheQueryOfTheDocs(t *testing.T) {
	t.Parallel()
	ask, began := duckDB(t), time.Now().Truncate(time.Millisecond)
	page, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", "archive.md"))
	must(t, err)
	_, query, _ := strings.Cut(string(page), "```sql\n")
	query, _, _ = strings.Cut(query, "```")
	s, archive := archivedFleet(t)
	evidence := t.TempDir()
	telos(t, 0, on(s, "audit export --evidence", evidence))

	for _, dir := range []string{archive, evidence} {
		var got []string
		for _, row := range ask(dir, query) {
			got = append(got, strings.Join(row[:4], " "))
			first, _ := time.Parse(time.RFC3339, row[4])
			last, _ := time.Parse(time.RFC3339, row[5])
			if first.Before(began) || last.Before(first) || last.After(time.Now()) {
				t.Errorf("the times of %q are not those of this test", row)
			}
		}
		if want := []string{"ads  marketing 1", "insurer  billing 3"}; !slices.Equal(got, want) {
			t.Errorf("the data of car 7 went to %q, want %q", got, want)
		}
	}

	var documented, columns []string
	_, table, _ := strings.Cut(string(page), "## Columns")
	for _, match := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\|").FindAllStringSubmatch(table, -1) {
		documented = append(documented, match[1])
	}
	for _, row := range ask(archive, "DESCRIBE FROM read_parquet('decisions/*/*.parquet', hive_partitioning = false)") {
		columns = append(columns, row[0])
	}
	if !slices.Equal(columns, documented) {
		t.Errorf("the files have the columns %q, and the page lists %q", columns, documented)
	}
}
