package operate

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewNodesCommand returns "telos nodes".
func NewNodesCommand() *cobra.Command {
	var api cli.API
	cmd := &cobra.Command{
		Use:   "nodes",
		Short: "List the nodes of a cluster",
		Long: `List the nodes of a cluster. A change is acknowledged once every node that is "up" enforces it.
A node is "lapsed" if it has not renewed its lease in the database in time. A lapsed or stopped node
delivers nothing, and the messages for its sessions wait until it is back or is removed.`,
		Example: `  telos nodes
  telos nodes remove broker-3`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.List[restapi.NodeView]{
				Path:   "/v1/nodes",
				None:   "This server is not part of a cluster; telos serve --nats joins one.",
				Header: []string{"NODE", "ROLE", "STATE", "REVISION", "VERSION", "LAST SEEN"},
				Rows: cli.EachRow(func(n restapi.NodeView) []string {
					return []string{n.Name, n.Role, n.State, fmt.Sprint(n.Revision), n.Version, output.Time(n.Seen)}
				}),
			}.Print(cmd, &api)
		},
	}
	cmd.AddCommand(newNodesRemoveCommand())
	return api.WithReadFlags(cmd)
}

func newNodesRemoveCommand() *cobra.Command {
	var api cli.API
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Remove a node that is gone for good",
		Long: `Remove a node that is gone for good. The messages that wait for its sessions are dropped, and its
data folder cannot join again. A node that is running cannot be removed.`,
		Example: `  telos nodes remove broker-3`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			request := restclient.Request{Method: http.MethodDelete, Path: "/v1/nodes/" + url.PathEscape(args[0])}
			err := api.Do(cmd, request, nil)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "removed the node %s\n", args[0])
			return nil
		},
	}
	return api.WithServerFlags(cmd)
}
