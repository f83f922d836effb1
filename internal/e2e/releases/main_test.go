package releases

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// release is the folder of one release's recording.
type release string

// firstRelease is the recording that the tests of the guards themselves damage.
const firstRelease release = "testdata/ba5e208"

func (r release) path(name string) string { return filepath.Join(string(r), name) }

// forEachRelease runs test in parallel on every recording.
func forEachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Helper()
	folders, err := os.ReadDir("testdata")
	must(t, err)
	if len(folders) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, folder := range folders {
		t.Run(folder.Name(), func(t *testing.T) {
			t.Parallel()
			test(t, release(filepath.Join("testdata", folder.Name())))
		})
	}
}

// report fails the test with each way in which a release is broken.
func report(t *testing.T, breaks []string) {
	t.Helper()
	if len(breaks) > 0 {
		t.Errorf("this commit breaks with the release in %d ways (see docs/releasing.md):\n%s",
			len(breaks), strings.Join(breaks[:min(len(breaks), 40)], "\n"))
	}
}

// expectBreak fails the test unless a guard has reported a break that mentions text.
func expectBreak(t *testing.T, breaks []string, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(breaks, "\n"), text) {
		t.Errorf("the guard did not report %q, but %q", text, breaks)
	}
}

// telos runs the command line, which must succeed, and returns its standard output.
func telos(t *testing.T, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := harness.Command(harness.Binary(t), args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("telos %q: %v\n%s%s", args, err, output, &stderr)
	}
	return string(output)
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
}

func readJSON[T any](t *testing.T, path string) (value T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(readFile(t, path)), &value))
	return value
}

// writeJSON writes a list with one item on each line.
func writeJSON[T any](t *testing.T, path string, items []T) {
	t.Helper()
	lines := make([]string, len(items))
	for i, item := range items {
		line, err := json.Marshal(item)
		must(t, err)
		lines[i] = string(line)
	}
	writeFile(t, path, "[\n"+strings.Join(lines, ",\n")+"\n]\n")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
