package election

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

const (
	// promoteMargin is how long a handover may take beyond two TTLs of the lease.
	promoteMargin = 15 * time.Second
	// promotePoll is the pause between reads while Promote waits.
	promotePoll = 100 * time.Millisecond
	// registrationWait gives a follower time to register under a new leader.
	registrationWait = 3 * time.Second
)

// PromoteOptions are the options of Promote. All may be left zero.
type PromoteOptions struct {
	// Endpoint and Region are as in LeaderOptions.
	Endpoint, Region string
	// Force takes the lease without waiting for the leader. Commits that the leader has not
	// shipped leave the history, and it saves them when it rejoins.
	Force bool
}

// Promote hands the lease of the replica at url to the running follower with the given id,
// and returns once that node holds the lease. The leader ships its commits first, so nothing
// is lost. Promoting the node that already leads changes nothing.
//
// Promote leaves the leader alone if no running follower has that id, or if the follower
// has role=follower. It returns ErrNoLease if there has never been a leader, and ErrSolo if
// the leader has role=solo and Force is not set.
//
// It waits for at most two TTLs of the lease and 15 seconds. The request stays in the lease
// when that time or ctx ends, so the handover may still happen.
func Promote(ctx context.Context, url, id string, options PromoteOptions) (LeaderInfo, error) {
	if id == "" {
		return LeaderInfo{}, errors.New("the id of the node to promote is empty: give the InstanceID of one of Followers")
	}
	s, err := locate.Replica(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return LeaderInfo{}, err
	}
	defer store.Close(s)
	before, err := readLeader(ctx, s)
	if err != nil {
		return LeaderInfo{}, err
	}
	// The followers are checked even if id holds the lease. A follower with the holder's id
	// is another process: a solo node on a new disk, kept out by its own old lease.
	if err := checkCandidate(ctx, s, before, id); err != nil {
		if before.InstanceID == id && before.HeldAt(time.Now()) {
			return before, nil
		}
		return LeaderInfo{}, err
	}
	if _, err := RequestHandover(ctx, s, id, options.Force); err != nil {
		return LeaderInfo{}, err
	}
	return awaitHandover(ctx, s, before, id, options.Force)
}

// checkCandidate refuses to depose a leader for a node that will not take over.
func checkCandidate(ctx context.Context, s store.Store, leader LeaderInfo, id string) error {
	deadline := time.Now().Add(registrationWait)
	for {
		followers, err := FollowersOf(ctx, s, Lease{SessionID: leader.SessionID}, time.Now())
		if err != nil {
			return err
		}
		var ids []string
		for _, f := range followers {
			ids = append(ids, f.InstanceID)
		}
		switch i := slices.Index(ids, id); {
		case i >= 0 && followers[i].Candidate:
			return nil
		case i >= 0 && followers[i].Withdrawn:
			return fmt.Errorf("%s will not lead, because its application does not answer walrust proxy: start the application first", id)
		case i >= 0:
			return fmt.Errorf("%s has role=follower, and never leads: restart it with role=auto", id)
		case time.Now().After(deadline) || (leader.InstanceID == id && !leader.Solo):
			return fmt.Errorf("no running follower has the id %q; the followers are: [%s]", id, strings.Join(ids, ", "))
		}
		if err := (clock.System{}).Sleep(ctx, promotePoll); err != nil {
			return err
		}
	}
}

// awaitHandover polls the lease until the node id holds it. A failed read is tried again.
func awaitHandover(ctx context.Context, s store.Store, before LeaderInfo, id string, force bool) (LeaderInfo, error) {
	limit := 2*before.TTL + promoteMargin
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); {
		if leader, err := readLeader(ctx, s); err == nil && !leader.Released {
			claimed := leader.SessionID != before.SessionID
			switch {
			case leader.InstanceID == id && (claimed || !force):
				return leader, nil
			case claimed:
				return LeaderInfo{}, fmt.Errorf("%s took the lease instead of %s: see that node's last_error, and try again", leader.InstanceID, id)
			}
		}
		if err := (clock.System{}).Sleep(ctx, promotePoll); err != nil {
			return LeaderInfo{}, err
		}
	}
	return LeaderInfo{}, fmt.Errorf("%s has not taken the lease after %s: see last_error on it and on the leader", id, limit)
}
