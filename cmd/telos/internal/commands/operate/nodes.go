package operate

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/cmd/telos/internal/remote"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// NewNodesCommand returns "telos nodes".
func NewNodesCommand() *cobra.Command {
	var (
		server remote.Options
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "nodes",
		Short: "List the nodes of a cluster",
		Long: `List the nodes of a cluster. Changes wait for those that are up. One that has lapsed or stopped
delivers nothing, and its messages wait for it until it is back or removed.`,
		Example: `  telos nodes
  telos nodes remove broker-3`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := server.Connect()
			if err != nil {
				return err
			}
			nodes := []restapi.NodeView{}
			for node, err := range restclient.List[restapi.NodeView](cmd.Context(), client, "/v1/nodes", nil) {
				if err != nil {
					return err
				}
				nodes = append(nodes, node)
			}
			if asJSON {
				return output.JSON(cmd.OutOrStdout(), nodes)
			}
			return printNodes(cmd, nodes)
		},
	}
	server.AddFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(newNodesRemoveCommand())
	return cmd
}

func printNodes(cmd *cobra.Command, nodes []restapi.NodeView) error {
	if len(nodes) == 0 {
		cmd.PrintErrln("This server is not part of a cluster; telos serve --nats joins one.")
		return nil
	}
	rows := [][]string{{"NODE", "ROLE", "STATE", "REVISION", "VERSION", "LAST SEEN"}}
	for _, n := range nodes {
		rows = append(rows, []string{n.Name, n.Role, n.State, fmt.Sprint(n.Revision), n.Version, output.Time(n.Seen)})
	}
	return output.Table(cmd.OutOrStdout(), rows)
}

func newNodesRemoveCommand() *cobra.Command {
	var server remote.Options
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Remove a node that is gone for good",
		Long: `Remove a node that is gone for good. The messages that wait for its sessions are dropped, and its
data folder cannot join again. A node that is running is refused.`,
		Example: `  telos nodes remove broker-3`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := server.Connect()
			if err != nil {
				return err
			}
			if err := client.Do(cmd.Context(), restclient.Request{Method: http.MethodDelete, Path: "/v1/nodes/" + url.PathEscape(args[0])}, nil); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "removed the node %s\n", args[0])
			return nil
		},
	}
	server.AddFlags(cmd.Flags())
	return cmd
}
