package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestPolicyCommands(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/policy",
		RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status": scriptStatus,
			"await":  func(ts *testscript.TestScript, _ bool, args []string) { awaitMQTTAddress(ts, args[0]) },
			// mqtt DATA CLIENT COMMAND FILTER sends a command, subscribes, and stays connected.
			"mqtt": func(ts *testscript.TestScript, _ bool, args []string) {
				client := mqtttest.Join(scriptTB{t, ts}, awaitMQTTAddress(ts, args[0]), mqtttest.Options{ID: args[1]})
				client.Command(args[2])
				client.Subscribe(args[3], 1)
			},
		},
	})
}

// scriptTB makes a helper's failure that of the script.
type scriptTB struct {
	testing.TB
	ts *testscript.TestScript
}

func (s scriptTB) Fatal(args ...any)                 { s.ts.Fatalf("%s", fmt.Sprint(args...)) }
func (s scriptTB) Fatalf(format string, args ...any) { s.ts.Fatalf(format, args...) }
func (s scriptTB) Cleanup(f func())                  { s.ts.Defer(f) }

// scriptStatus is "status N COMMAND...": the command must fail with just that exit status.
func scriptStatus(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if failure, ok := errors.AsType[*exec.ExitError](err); !ok || fmt.Sprint(failure.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// awaitMQTTAddress returns once the server on a data folder is up.
func awaitMQTTAddress(ts *testscript.TestScript, data string) string {
	address := regexp.MustCompile(`"mqtt": ?"([^"]+)"`)
	for deadline := time.Now().Add(mqtttest.Patience); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		announced, _ := os.ReadFile(filepath.Join(ts.MkAbs(data), "server.json"))
		if found := address.FindSubmatch(announced); found != nil {
			return string(found[1])
		}
	}
	ts.Fatalf("no server came up on %s", data)
	return ""
}
