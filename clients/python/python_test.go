package python_test

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestMain(m *testing.M) { harness.Main(m) }

// python is Debian's, which sees Debian's Paho. PYTHONPATH may name another Paho.
const python = "/usr/bin/python3"

func needs(t *testing.T, module, debianPackage string) {
	t.Helper()
	if exec.Command(python, "-c", "import "+module).Run() != nil {
		testenv.Missing(t, debianPackage)
	}
}

func port(s *harness.Server) string {
	_, port, _ := net.SplitHostPort(s.MQTT)
	return port
}

func TestLibrary(t *testing.T) {
	needs(t, "paho.mqtt", "python3-paho-mqtt")
	closed := harness.Start(t)
	closed.PutPrincipal("somebody", "a long enough password")

	cmd := exec.CommandContext(t.Context(), python, "-B", "-m", "unittest", "tests.test_client")
	cmd.Env = append(os.Environ(), "PYTHONDONTWRITEBYTECODE=1", "BROKER_PORT="+port(harness.Start(t)),
		"COMPAT_BROKER_PORT="+port(harness.Start(t, "--hivepbac-compat")), "PASSWORD_BROKER_PORT="+port(closed))
	output, err := cmd.CombinedOutput()
	if err != nil || strings.Contains(string(output), "Ran 0 tests") || strings.Contains(string(output), "Traceback") {
		t.Fatalf("%v\n%s", err, output)
	}
	t.Logf("%s", output)
}
