// Package membership keeps track of which other nodes there are. On a leader it runs
// quorum.Membership, accepts followers as members, and gathers the last leader's tails before
// a takeover. On a follower it stays connected to the leader, answers a candidate that
// gathers, and keeps the node's registration in the bucket.
//
// It runs in the process that runs the lease, and reaches the lease driver through
// lease.Shared. It has two locks, never held together: that of the connected followers,
// and that of a gathering, under which a tail.Log's lock is taken.
package membership

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/shipper"
)

// Host is the node as quorum.Membership sees it. quorum.Host documents most of its methods.
type Host struct {
	node      *local.Node
	link      *link.Link // nil without one
	lease     *lease.Shared
	followers *Followers
}

var _ quorum.Host = (*Host)(nil)

// NewHost returns the host of a node whose members are chosen from followers.
func NewHost(node *local.Node, l *link.Link, shared *lease.Shared, followers *Followers) *Host {
	return &Host{node: node, link: l, lease: shared, followers: followers}
}

// Run drives quorum.Membership until ctx ends.
func (h *Host) Run(ctx context.Context) error {
	membership := quorum.Membership{Host: h, Clock: clock.System{}, TTL: h.node.Options.LeaseTTL}
	for {
		changed := h.lease.Changed.Next()
		wait, err := membership.Step(ctx)
		if ctx.Err() != nil {
			return nil
		}
		// A failure stays on show between two claims, until another node takes the lease.
		view := h.lease.View()
		otherLeads := !view.Lease.Released && view.Lease.InstanceID != h.node.ID
		if err != nil || view.Held != 0 || otherLeads {
			h.lease.MembershipError.Set(lease.ExplainTooFew(h.node, err))
		}
		if !task.Sleep(ctx, changed, wait) {
			return nil
		}
	}
}

// Lease implements quorum.Host.
func (h *Host) Lease() (uint64, quorum.MemberSet) {
	view := h.lease.View()
	return view.Held, view.Lease.MemberSet
}

// AllowTakeover implements quorum.Host.
func (h *Host) AllowTakeover(epoch uint64) { h.lease.AllowTakeover(epoch) }

// AllowedEpoch implements quorum.Host.
func (h *Host) AllowedEpoch() uint64 { return h.lease.AllowedEpoch() }

// Propose implements quorum.Host.
func (h *Host) Propose(members quorum.MemberSet) { h.lease.Propose(members) }

// Gather implements quorum.Host.
func (h *Host) Gather(ctx context.Context, epoch uint64, members quorum.MemberSet) ([]error, error) {
	if h.link == nil {
		failures := make([]error, len(members.Members))
		for i := range failures {
			failures[i] = lease.ErrNoLink
		}
		return failures, nil
	}
	g := &gathering{node: h.node, link: h.link, epoch: epoch, logs: map[string]*tail.Log{}}
	defer g.close()
	return g.run(ctx, members)
}

// ShipGathered implements quorum.Host.
func (h *Host) ShipGathered(ctx context.Context, epoch uint64, mayPut bool) (bool, error) {
	if h.link == nil {
		return true, nil
	}
	databases, err := h.link.Tails.Gathered().List()
	allDone := true
	for _, database := range databases {
		done, failure := h.shipGathered(ctx, database, epoch, mayPut)
		allDone = allDone && done
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("ship the last leader's commits to %s: %w", database, failure))
		}
	}
	return allDone && err == nil, err
}

// shipGathered removes one database's gathered tail once the bucket has all of it.
func (h *Host) shipGathered(ctx context.Context, database string, epoch uint64, mayPut bool) (done bool, err error) {
	gathered, err := h.link.OpenGathered(database)
	if err != nil {
		return false, err
	}
	defer gathered.Close()
	done, err = shipper.ShipGathered(ctx, ltxlog.New(h.node.Store, database), epoch, gathered, mayPut)
	if !done || err != nil {
		return false, err
	}
	return true, os.RemoveAll(string(h.link.Tails.Gathered().Of(database)))
}

// GiveUp implements quorum.Host.
func (h *Host) GiveUp() {
	if !h.lease.View().Lease.Solo {
		h.node.RequestAbdication()
	}
}

// needBit is a need's bit in shm.Node's Needs.
func needBit(need quorum.Need) uint32 { return 1 << (need - quorum.All) }

// AddNeed has the node's member sets serve a connection's need from now on. Any process may call it.
func AddNeed(node *local.Node, need quorum.Need) {
	if need == 0 {
		return
	}
	before := node.Control.Needs.Or(needBit(need))
	if before&needBit(need) == 0 {
		node.Election.Notify()
	}
}

// Wanted implements quorum.Host.
func (h *Host) Wanted() quorum.MemberSet {
	if h.link == nil {
		return quorum.MemberSet{}
	}
	var needs []quorum.Need
	for need := quorum.All; need <= quorum.MaxFollowers; need++ {
		if h.node.Control.Needs.Load()&needBit(need) != 0 {
			needs = append(needs, need)
		}
	}
	return quorum.NewMemberSet(h.link.Member(), h.followers.members(), needs)
}

// CountAcks implements quorum.Host.
func (h *Host) CountAcks(version uint64) {
	control := h.node.Control
	if version != 0 {
		control.Followers.Store(int64(len(h.lease.View().Lease.Members) - 1))
	}
	previous := control.CountedVersion.Swap(version)
	if previous != version && h.link != nil {
		h.link.Commits.Notify() // each database's producer publishes how many members are in sync
	}
}

// Unshipped implements quorum.Host.
func (h *Host) Unshipped(epoch uint64) (batches []string, err error) {
	if h.link == nil {
		return nil, nil
	}
	databases, err := h.link.Tails.Own().List()
	for _, database := range databases {
		starts, failure := tail.Starts(h.link.Tails.Own().Of(database))
		for _, start := range starts {
			if start.Epoch == epoch {
				batches = append(batches, fmt.Sprintf("%s/%d", database, start.Batch))
			}
		}
		err = errors.Join(err, failure)
	}
	return batches, err
}

// AllShipped stops counting acknowledgements, and reports whether the bucket has every commit
// that members acknowledged, so that the lease may be released without them. The leader is
// in every acknowledging set, so its own tails tell, unless it has lost them.
func (h *Host) AllShipped(members quorum.MemberSet) bool {
	if len(members.Members) == 0 || h.link == nil {
		return len(members.Members) == 0
	}
	h.node.Control.CountedVersion.Store(0)
	disk, err := h.link.Tails.RaiseOnDisk(0)
	unshipped, listErr := h.Unshipped(members.Since)
	return err == nil && listErr == nil && len(unshipped) == 0 && members.Members[0].Disk == disk
}
