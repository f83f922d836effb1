package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"testing"
)

// Go programs that tests and benchmarks run, as "go install" names them.
const (
	OPA  = "github.com/open-policy-agent/opa@v1.22.4"
	NATS = "github.com/nats-io/nats-server/v2@v2.15.3"
)

// Owner is what a server or program is wanted for: a testing.TB, or a benchmark that stands in for one.
type Owner interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Fatal(args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Missing skips a test that lacks a system package, and says which. In CI it fails it.
func Missing(tb Owner, debianPackage string) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatalf("the package %s is missing, and CI skips nothing", debianPackage)
	}
	tb.Skipf("SKIPPED: install the package %s to run this test", debianPackage)
}

// skipIfShort keeps other programs out of "go test -short", which make test-quick runs.
func skipIfShort(tb Owner, program string) {
	tb.Helper()
	if testing.Testing() && testing.Short() {
		tb.Skipf("-short leaves out the tests that need %s", program)
	}
}

// Program returns the path of a program that comes from a system package.
func Program(tb Owner, name, debianPackage string) string {
	tb.Helper()
	skipIfShort(tb, name)
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if found, err := exec.LookPath(candidate); err == nil {
			return found
		}
	}
	Missing(tb, debianPackage)
	return ""
}

// GoProgram returns the path of the program called name that module builds.
func GoProgram(tb Owner, name, module string) string {
	tb.Helper()
	skipIfShort(tb, name)
	program, err := Install(name, module)
	if err != nil {
		tb.Fatal(err)
	}
	return program
}

// Install builds module into the user's cache, once, and returns the path of
// the program called name.
func Install(name, module string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "telos-tools", name+"-"+path.Base(module))
	program := filepath.Join(dir, name)
	if _, err := os.Stat(program); err == nil {
		return program, nil
	}
	install := exec.Command("go", "install", module)
	install.Env = append(os.Environ(), "GOBIN="+dir)
	if output, err := install.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go install %s: %w\n%s", module, err, output)
	}
	return program, nil
}
