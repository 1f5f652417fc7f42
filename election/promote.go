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
// and returns once that node leads: it holds the lease, and has taken over a database. The
// leader ships its commits first, so nothing is lost.
//
// Promoting the node that already leads changes nothing, and returns at its next renewal. An
// idle solo leader gives no such sign, so with Force that is an error.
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
	// is another process, such as a solo node that has been succeeded.
	holds := before.InstanceID == id && before.HeldAt(time.Now())
	if err := checkCandidate(ctx, s, before, id); err != nil {
		if holds {
			return confirmHolder(ctx, s, before, options.Force)
		}
		return LeaderInfo{}, err
	}
	if holds && before.Solo && !options.Force {
		return LeaderInfo{}, ErrSolo
	}
	if _, err := RequestHandover(ctx, s, id, options.Force); err != nil {
		return LeaderInfo{}, err
	}
	return awaitLeader(ctx, s, before, id, options.Force)
}

// confirmHolder is Promote for the node that the lease names already, which may have died.
func confirmHolder(ctx context.Context, s store.Store, holder LeaderInfo, force bool) (LeaderInfo, error) {
	if !holder.Solo {
		return awaitLeader(ctx, s, holder, holder.InstanceID, false)
	}
	lease, _, err := ReadLease(ctx, s)
	if err == nil && (force || lease.Stopped) {
		err = fmt.Errorf("nothing was changed: the solo lease names %s already, and no running node with that id waits for it. "+
			"If it is not running, start it with role=solo and node=%[1]s, and it leads by itself", holder.InstanceID)
	}
	if err != nil {
		return LeaderInfo{}, err
	}
	return holder, nil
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

// awaitLeader polls until the node id has written the lease since before, and has taken over a
// database. With force, only a new claim counts. A failed read is tried again.
func awaitLeader(ctx context.Context, s store.Store, before LeaderInfo, id string, force bool) (LeaderInfo, error) {
	limit, lacks := 2*before.TTL+promoteMargin, "has not taken the lease"
	for began := time.Now(); time.Since(began) < limit; {
		if leader, err := readLeader(ctx, s); err == nil && !leader.Released {
			claimed, renewed := leader.SessionID != before.SessionID, !leader.RenewedAt.Equal(before.RenewedAt)
			switch {
			case leader.InstanceID == id && (claimed || (renewed && !force)):
				if hasFenced(ctx, s, leader.Epoch) {
					return leader, nil
				}
				lacks = "holds the lease, but has not taken over any database"
			case claimed:
				return LeaderInfo{}, fmt.Errorf("%s took the lease instead of %s: see that node's last_error, and try again", leader.InstanceID, id)
			case leader.InstanceID == id && before.HeldAt(began) && !leader.HeldAt(time.Now()):
				return LeaderInfo{}, fmt.Errorf("%s held the lease, but has stopped renewing it: see that it is running", id)
			}
		}
		if err := (clock.System{}).Sleep(ctx, promotePoll); err != nil {
			return LeaderInfo{}, err
		}
	}
	return LeaderInfo{}, fmt.Errorf("%s %s after %s: see last_error on it and on the leader", id, lacks, limit)
}

// hasFenced reports whether the bucket records that epoch has taken over a database.
func hasFenced(ctx context.Context, s store.Store, epoch uint64) bool {
	fences, err := s.List(ctx, epochPrefix(epoch)+"/", "", 1)
	return err == nil && len(fences) > 0
}
