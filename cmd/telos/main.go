// Command telos is the Telos broker, its control plane and its command line.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() { os.Exit(run()) }

func run() int {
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
	if coded, ok := errors.AsType[exitCoder](err); ok {
		return coded.ExitStatus()
	}
	return 1
}

// exitCoder is an error that chooses the process's exit status.
type exitCoder interface {
	error
	ExitStatus() int
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "telos",
		Short:         "An MQTT broker that delivers personal data only for the purposes it was collected for",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(newServeCommand())
	root.AddCommand(newNodesCommand())
	root.AddCommand(newBenchCommand())
	root.AddCommand(newPolicyCommand())
	root.AddCommand(newAuditCommand(), newEraseCommand(), newErasuresCommand())
	return arranged(root)
}
