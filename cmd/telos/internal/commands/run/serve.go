package run

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/server"
)

// NewServeCommand returns "telos serve".
func NewServeCommand(version string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the broker and its control plane",
		Long: `Run the broker and its control plane.

Every flag is also a variable (--max-packet-size is TELOS_MAX_PACKET_SIZE) and a
key in the --config file. A flag overrides a variable, and a variable overrides
the file. The admin token is taken from TELOS_ADMIN_TOKEN. If that is not set,
the first start makes one and keeps it in the data folder.`,
		Example: `  telos serve
  telos serve --policy ./policy --db postgres://telos@localhost/telos
  telos serve --mqtt '' --mqtts :8883 --tls-cert server.pem --tls-key server.key`,
		Args: cobra.NoArgs,
	}
	options := server.NewOptions(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := options.Complete(os.LookupEnv); err != nil {
			return err
		}
		log, err := options.NewLogger(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		// Clients must not lose their broker because the reader of its log has gone.
		surviveBrokenPipes()
		running, err := server.Start(cmd.Context(), options, version, log)
		if err != nil {
			return err
		}
		// JSON logs are read by a program, which may get standard output mixed in and could not parse the banner.
		if !strings.EqualFold(options.LogFormat, "json") {
			running.Greet(cmd.OutOrStdout())
		}
		<-cmd.Context().Done()
		log.Info("shutting down")
		return running.Close()
	}
	return cmd
}
