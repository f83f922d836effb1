package main

import (
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestEverydayCommands(t *testing.T) { runScripts(t, "testdata/cli", "") }

func TestMovingBetweenSQLiteAndPostgres(t *testing.T) {
	runScripts(t, "testdata/move", testenv.PostgresURL(t))
}

// runScripts runs the scripts in a folder, with $DB set to database.
func runScripts(t *testing.T, dir, database string) {
	connect := func(ts *testscript.TestScript, data string, o mqtttest.Options) *mqtttest.Client {
		return mqtttest.Join(scriptTB{t, ts}, awaitMQTTAddress(ts, data), o)
	}
	lab := mqtttest.Options{ID: "lab", Persistent: true}
	testscript.Run(t, testscript.Params{
		Dir:                 dir,
		Setup:               func(env *testscript.Env) error { env.Setenv("DB", database); return nil },
		RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status": scriptStatus,
			"await":  func(ts *testscript.TestScript, _ bool, args []string) { awaitMQTTAddress(ts, args[0]) },
			// join DATA CLIENT FILTER subscribes, and stays connected.
			"join": func(ts *testscript.TestScript, _ bool, args []string) {
				connect(ts, args[0], mqtttest.Options{ID: args[1]}).Subscribe(args[2], 1)
			},
			// login DATA NAME PASSWORD must be let in or, negated, refused.
			"login": func(ts *testscript.TestScript, refused bool, args []string) {
				answer := mqtttest.Try(scriptTB{t, ts}, awaitMQTTAddress(ts, args[0]),
					mqtttest.Options{ID: args[1], Username: args[1], Password: args[2]}).Connack
				if (answer.Code != 0) != refused {
					ts.Fatalf("the CONNACK's code is %#x", answer.Code)
				}
			},
			// stash DATA leaves a delivery in the log, a queued message and a retained one; unstash DATA expects the
			// last two.
			"stash": func(ts *testscript.TestScript, _ bool, args []string) {
				subscriber, car := connect(ts, args[0], lab), connect(ts, args[0], mqtttest.Options{ID: "car"})
				subscriber.Subscribe("!AP/cars/1{research}", 1)
				car.Publish("cars/1", "live", 1)
				subscriber.Expect("live")
				subscriber.Ping()
				subscriber.Disconnect()
				car.Publish("cars/1", "queued", 1)
				car.Retain("cars/2", "retained")
			},
			"unstash": func(ts *testscript.TestScript, _ bool, args []string) {
				subscriber := connect(ts, args[0], lab)
				subscriber.Expect("queued")
				subscriber.Subscribe("!AP/cars/2{research}", 1)
				subscriber.Expect("retained")
			},
			"setenv-stdout": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
			},
			"halve": func(ts *testscript.TestScript, _ bool, args []string) {
				whole := ts.ReadFile(args[0])
				ts.Check(os.WriteFile(ts.MkAbs(args[1]), []byte(whole[:len(whole)/2]), 0o600))
			},
			"private": func(ts *testscript.TestScript, _ bool, args []string) {
				info, err := os.Stat(ts.MkAbs(args[0]))
				ts.Check(err)
				if info.Mode() != 0o600 {
					ts.Fatalf("the mode is %v", info.Mode())
				}
			},
		},
	})
}
