// Command telos is the Telos broker, its control plane and its command line.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/regoworker"
)

func main() { os.Exit(execute()) }

func execute() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal a second one ends the process at once.
	context.AfterFunc(ctx, stop)
	defer stop()

	root := newRootCommand()
	warnOfRepeats(root, os.Args[1:])
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "telos:", err)
	return exit.StatusOf(err)
}

// Rego is evaluated in a child process, which is a copy of this program. Install takes over in that child, so it has
// to come before anything else.
func init() { regoworker.Install() }
