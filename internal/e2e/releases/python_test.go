package releases

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/testenv"
)

const (
	python        = "/usr/bin/python3" // Debian's, which sees Debian's Paho
	pythonLibrary = "../../../clients/python"
)

func TestPythonNamesAreStillThere(t *testing.T) {
	t.Parallel()
	current := pythonFacts(t, pythonLibrary)
	forEachRelease(t, func(t *testing.T, r release) {
		report(t, brokenFacts(readFacts(t, r.path("python.txt")), current))
	})
}

func TestGuardSeesALostPythonName(t *testing.T) {
	t.Parallel()
	library := t.TempDir()
	must(t, os.CopyFS(filepath.Join(library, "purpose_client"), os.DirFS(pythonLibrary+"/purpose_client")))
	file := filepath.Join(library, "purpose_client", "__init__.py")
	writeFile(t, file, readFile(t, file)+`
del PurposeClient.withdraw
PurposeClient.unreserve = lambda self, topic, reason: None
PurposeClient.reserve = lambda self, topic, pip=(), aip=(): None
`)
	breaks := brokenFacts(readFacts(t, firstRelease.path("python.txt")), pythonFacts(t, library))
	for _, want := range []string{"PurposeClient.withdraw", "unreserve needs reason", "reserve takes aip in place 2"} {
		expectBreak(t, breaks, want)
	}
}

func pythonFacts(t *testing.T, library string) []string {
	t.Helper()
	if exec.Command(python, "-c", "import paho.mqtt").Run() != nil {
		testenv.Missing(t, "python3-paho-mqtt")
	}
	var stderr strings.Builder
	cmd := exec.Command(python, "-B", "python_names.py")
	cmd.Env, cmd.Stderr = append(os.Environ(), "PYTHONPATH="+library), &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &stderr)
	}
	return lines(string(output))
}
