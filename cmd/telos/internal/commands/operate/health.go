package operate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// NewHealthCommand returns "telos health".
func NewHealthCommand() *cobra.Command {
	var (
		server  remote.Options
		timeout time.Duration
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Say whether a server is ready, for a container's health check",
		Long: `Ask a server's /readyz. The exit status is 0 if it serves clients, even degraded, and 3 if it
does not or gives no answer.

It needs no token. A server that is found by its data folder is asked at whatever address it
listens on, and its certificate is checked only if you give --ca-file.`,
		Example: `  telos health
  telos health --server https://telos.example.com --timeout 2s`,
		Args: cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if timeout <= 0 {
				return cli.UsageError(cmd, errors.New("--timeout must be more than 0"))
			}
			answer, status, err := askReadiness(cmd.Context(), server, timeout)
			if err != nil {
				return err
			}
			if asJSON {
				return output.JSON(cmd.OutOrStdout(), answer)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), output.Text(status))
			return err
		},
	}
	cmd.Flags().DurationVar(&timeout, "timeout", 5*time.Second, "time to wait for the answer")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the answer as JSON")
	server.AddFlags(cmd.Flags())
	_ = cmd.Flags().MarkHidden("token") // accepted, so that scripts can pass all commands the same flags
	return cmd
}

func askReadiness(ctx context.Context, server remote.Options, timeout time.Duration) (json.RawMessage, string, error) {
	client, err := server.ConnectWithoutToken()
	if err != nil {
		return nil, "", err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var answer json.RawMessage
	err = client.Get(ctx, "/readyz", nil, &answer)
	if errors.Is(err, context.DeadlineExceeded) {
		err = exit.Errorf(exit.Unavailable, "%s gave no answer in %v", client.Server, timeout)
	}
	if err != nil {
		return nil, "", err
	}
	var health restapi.Health
	if json.Unmarshal(answer, &health) != nil || health.Status == "" {
		return nil, "", fmt.Errorf("the answer of %s is not what Telos sends; check --server", client.Server)
	}
	return answer, health.Status, nil
}
