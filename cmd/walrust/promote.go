package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/election"
)

func newPromote(c *common) *cobra.Command {
	var id string
	var force bool
	cmd := &cobra.Command{
		Use:   "promote [--force] --node ID URL",
		Short: "Hand the lead to a running follower",
		Long: "Hand the lead to a running follower. The leader flushes first, so nothing is lost.\n\n" +
			"--force does not wait for the leader. Commits that it has not shipped leave the history,\n" +
			"and it saves them when it rejoins.",
		Example: "  walrust promote --node web-2 s3://bucket/prefix",
		Args:    oneArgument("URL"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if id == "" {
				return errors.New("promote needs the node to promote: add --node ID, as `walrust status` lists it")
			}
			options := election.PromoteOptions{Endpoint: c.endpoint, Region: c.region, Force: force}
			leader, err := election.Promote(cmd.Context(), args[0], id, options)
			if err != nil {
				return err
			}
			return c.print(leader.Record, func() { fmt.Printf("%s holds the lease, in epoch %d\n", id, leader.Epoch) })
		},
	}
	cmd.Flags().StringVar(&id, "node", "", "the id of the follower to promote, as 'walrust status' lists it (required)")
	cmd.Flags().BoolVar(&force, "force", false, "take the lease without waiting for the leader, whose unshipped commits leave the history")
	return cmd
}
