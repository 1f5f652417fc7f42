package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

const (
	// promoteTimeout is how long a handover may take beyond two TTLs of the lease.
	promoteTimeout = 15 * time.Second
	promotePoll    = 100 * time.Millisecond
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
			s, err := c.open(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			lease, err := promote(cmd.Context(), s, id, force)
			if err != nil {
				return err
			}
			return c.print(lease, func() { fmt.Printf("%s holds the lease, in epoch %d\n", id, lease.Epoch) })
		},
	}
	cmd.Flags().StringVar(&id, "node", "", "the id of the node to promote")
	cmd.Flags().BoolVar(&force, "force", false, "take the lease from the leader without its consent")
	return cmd
}

func promote(ctx context.Context, s store.Store, id string, force bool) (election.Lease, error) {
	before, etag, err := election.ReadLease(ctx, s)
	if err != nil {
		return before, err
	}
	if etag == "" {
		return before, errors.New("there is no lease at this URL: check it, and start a node there")
	}
	// A node that bears the holder's id and is registered as a follower is another
	// process: one on a new disk, behind the lease of its dead solo self.
	if err := checkCandidate(ctx, s, before, id); err != nil {
		if before.InstanceID == id && !before.Released && (before.Solo || time.Since(before.RenewedAt) < before.TTL()) {
			return before, nil
		}
		return before, err
	}
	if _, err := election.RequestHandover(ctx, s, id, force); err != nil {
		return before, err
	}
	limit := 2*before.TTL() + promoteTimeout
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); {
		if lease, _, err := election.ReadLease(ctx, s); err == nil && !lease.Released && lease.SessionID != before.SessionID {
			if lease.InstanceID != id {
				return lease, fmt.Errorf("%s took the lease instead of %s: see that node's last_error, and try again", lease.InstanceID, id)
			}
			return lease, nil
		} else if err == nil && !force && lease.InstanceID == id && !lease.Released {
			return lease, nil
		}
		if err := (clock.System{}).Sleep(ctx, promotePoll); err != nil {
			return before, err
		}
	}
	return before, fmt.Errorf("%s has not taken the lease after %s: see last_error on it and on the leader", id, limit)
}

// registrationWait gives a follower time to register under a new leader.
const registrationWait = 3 * time.Second

// checkCandidate refuses to depose a leader for a node that will not take over.
func checkCandidate(ctx context.Context, s store.Store, lease election.Lease, id string) error {
	for deadline := time.Now().Add(registrationWait); ; {
		followers, err := election.FollowersOf(ctx, s, lease, time.Now())
		if err != nil {
			return err
		}
		var ids []string
		for _, f := range followers {
			ids = append(ids, f.InstanceID)
		}
		if i := slices.Index(ids, id); i >= 0 && followers[i].Candidate {
			return nil
		} else if i >= 0 {
			return fmt.Errorf("%s has role=follower, and never leads: restart it with role=auto", id)
		}
		if time.Now().After(deadline) || (lease.InstanceID == id && !lease.Solo) {
			return fmt.Errorf("no running follower has the id %q; the followers are: [%s]", id, strings.Join(ids, ", "))
		}
		if err := (clock.System{}).Sleep(ctx, promotePoll); err != nil {
			return err
		}
	}
}
