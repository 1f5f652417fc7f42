package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/shipper"
)

var _ quorum.Host = (*leaseRunner)(nil)

// keepRoster drives the steward. Gather, the largest part of its host, has a file of its own.
func (r *leaseRunner) keepRoster(ctx context.Context) error {
	steward := quorum.Membership{Host: r, Clock: clock.System{}, TTL: r.options.LeaseTTL}
	for {
		moved := r.moved.next()
		wait, err := steward.Step(ctx)
		if ctx.Err() != nil {
			return nil
		}
		// The reason stands while the node rests between two claims.
		if view := r.view.Load(); err != nil || view.Held != 0 || (!view.Lease.Released && view.Lease.InstanceID != r.id) {
			r.rosterError.set(r, r.explain(err))
		}
		if !sleep(ctx, moved, wait) {
			return nil
		}
	}
}

func (r *leaseRunner) explain(err error) error {
	if !errors.Is(err, quorum.ErrTooFew) {
		return err
	}
	return fmt.Errorf("this node does not lead: %w. Bring one back, or give up what only they hold with "+
		"`walrust promote --force --node %s %s`", err, r.id, r.key.replica)
}

// Lease implements quorum.Host.
func (r *leaseRunner) Lease() (uint64, quorum.MemberSet) {
	view := r.view.Load()
	return view.Held, view.Lease.MemberSet
}

// AllowTakeover implements quorum.Host.
func (r *leaseRunner) AllowTakeover(epoch uint64) {
	r.cleared.Store(epoch)
	r.election.Notify()
}

// AllowedEpoch implements quorum.Host.
func (r *leaseRunner) AllowedEpoch() uint64 { return r.cleared.Load() }

// ShipGathered implements quorum.Host.
func (r *leaseRunner) ShipGathered(ctx context.Context, epoch uint64, salvage bool) (bool, error) {
	if r.link == nil {
		return true, nil
	}
	databases, err := r.link.shelf.Gathered().List()
	all := true
	for _, database := range databases {
		done, failure := r.settle(ctx, database, epoch, salvage)
		if all = all && done; failure != nil {
			err = errors.Join(err, fmt.Errorf("ship the last leader's commits to %s: %w", database, failure))
		}
	}
	return all && err == nil, err
}

func (r *leaseRunner) settle(ctx context.Context, database string, epoch uint64, salvage bool) (bool, error) {
	dir := r.link.shelf.Gathered().Of(database)
	gathered, err := tail.Open(dir, gatheredBound)
	if err != nil {
		return false, err
	}
	defer gathered.Close()
	if done, err := shipper.ShipGathered(ctx, ltxlog.New(r.store, database), epoch, gathered, salvage); !done || err != nil {
		return false, err
	}
	return true, os.RemoveAll(string(dir))
}

// GiveUp implements quorum.Host.
func (r *leaseRunner) GiveUp() {
	if !r.view.Load().Lease.Solo {
		r.shared.Abdicate.Asked.Add(1)
		r.election.Notify()
	}
}

// needBit is a need's place in board.Lease.Needs.
func needBit(need quorum.Need) uint32 { return 1 << (need - quorum.All) }

// want has the roster serve a connection's need from now on.
func (n *node) want(need quorum.Need) {
	if need != 0 && n.board.Control.Needs.Or(needBit(need))&needBit(need) == 0 {
		n.election.Notify()
	}
}

// Wanted implements quorum.Host.
func (r *leaseRunner) Wanted() quorum.MemberSet {
	if r.link == nil {
		return quorum.MemberSet{}
	}
	var needs []quorum.Need
	for need := quorum.All; need <= quorum.MaxFollowers; need++ {
		if r.shared.Needs.Load()&needBit(need) != 0 {
			needs = append(needs, need)
		}
	}
	return quorum.NewMemberSet(r.member(), r.presence.members(), needs)
}

// CountAcks implements quorum.Host.
func (r *leaseRunner) CountAcks(version uint64) {
	if version != 0 {
		r.shared.Followers.Store(int64(len(r.view.Load().Lease.Members) - 1))
	}
	if r.shared.CountedVersion.Swap(version) != version && r.link != nil {
		r.link.commit.Notify()
	}
}

// Unshipped implements quorum.Host.
func (r *leaseRunner) Unshipped(epoch uint64) (owed []string, err error) {
	if r.link == nil {
		return nil, nil
	}
	databases, err := r.link.shelf.Own().List()
	for _, database := range databases {
		starts, failure := tail.Starts(r.link.shelf.Own().Of(database))
		for _, start := range starts {
			if start.Epoch == epoch {
				owed = append(owed, fmt.Sprintf("%s/%d", database, start.Batch))
			}
		}
		err = errors.Join(err, failure)
	}
	return owed, err
}

// Propose implements quorum.Host.
func (r *leaseRunner) Propose(roster quorum.MemberSet) {
	r.proposal.Store(&roster)
	r.election.Notify()
}

// spent reports whether a lease may be released with no roster. The leader is in
// every acknowledging set, so its own tails tell.
func (r *leaseRunner) spent(roster quorum.MemberSet) bool {
	if len(roster.Members) == 0 || r.link == nil {
		return len(roster.Members) == 0
	}
	r.shared.CountedVersion.Store(0)
	disk, err := r.link.shelf.RaiseOnDisk(0)
	owed, listErr := r.Unshipped(roster.Since)
	return err == nil && listErr == nil && len(owed) == 0 && roster.Members[0].Disk == disk
}

// needsLink says why a node with no link must leave a lease alone, if it must.
func (r *leaseRunner) needsLink() error {
	lease := r.view.Load().Lease
	if r.link != nil || lease.Acks == 0 || lease.Waived || lease.Forced {
		return nil
	}
	return r.explain(fmt.Errorf("%w, and %w", quorum.ErrTooFew, errNoLink))
}

// hedgeAfter is how long a commit waits for members alone, before it asks the bucket too.
const hedgeAfter = 20 * time.Millisecond

// acknowledged reports whether so many followers hold the commit.
func (d *Database) acknowledged(need quorum.Need, serial uint64) bool {
	count := need.Of(int(d.NodeControl.Followers.Load()))
	return count > 0 && count < len(d.Control.Acked) && d.Control.Acked[count].Load() >= serial
}

// hedge returns how long to leave the bucket out of a wait.
func (d *Database) hedge(need quorum.Need) time.Duration {
	if need == 0 || d.NodeControl.CountedVersion.Load() == 0 || int(d.Control.InSync.Load()) < need.Of(int(d.NodeControl.Followers.Load())) {
		return 0
	}
	return hedgeAfter
}
