package node

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// proxyNoticeTimeout is how long a process's first open of a withdrawn node waits for the proxy
// to see the process, and let the node claim. An application may have to write before it listens.
const proxyNoticeTimeout = 2 * time.Second

// isProxy says that this process has a Candidacy, and withdrawAtJoin what it last set.
var isProxy, withdrawAtJoin atomic.Bool

// Candidacy is how walrust proxy keeps its node from leading while the application is down.
// The proxy has one node, and the methods do nothing while that is not open.
type Candidacy struct{}

// candidacyState is a proxy's part of a node. The registry's lock guards it.
type candidacyState struct {
	withdrawn  bool          // this process has raised shm.Withdrawn
	stuckSince time.Duration // since when a step down has waited for another process, or 0
	leftLease  bool          // this process neither runs the lease nor stands by to
}

// NewCandidacy must come before the process's first open.
func NewCandidacy() Candidacy {
	isProxy.Store(true)
	return Candidacy{}
}

// joinCandidacy comes before the process can run the lease. The caller holds the registry's lock.
func (n *node) joinCandidacy() {
	if !isProxy.Load() {
		n.Region.MarkJoined(n.joinedAt)
	}
	n.setWithdrawn(withdrawAtJoin.Load())
}

func (n *node) setWithdrawn(withdrawn bool) {
	changed := n.Region.Set(shm.Withdrawn, &n.candidacy.withdrawn, withdrawn)
	if changed {
		n.Election.Notify()
	}
}

// withNode calls f under the registry's lock, which keeps the node open.
func (Candidacy) withNode(f func(*node)) {
	registry.Lock()
	defer registry.Unlock()
	for _, n := range registry.nodes {
		f(n)
	}
}

// Withdraw keeps the node from claiming the lease, or lets it again. A leader stays one.
func (c Candidacy) Withdraw(withdrawn bool) {
	withdrawAtJoin.Store(withdrawn)
	c.withNode(func(n *node) {
		n.setWithdrawn(withdrawn)
		if withdrawn && !n.anyDatabase((*Database).runsHere) {
			return
		}
		n.candidacy.stuckSince = 0
		if n.candidacy.leftLease {
			n.candidacy.leftLease = false
			n.start()
		}
	})
}

// StepDown has a withdrawn leader ship its commits and release the lease. It does not wait, and
// is to be called for as long as the application is down.
func (c Candidacy) StepDown() {
	c.withNode(func(n *node) {
		// Until the gate is open, a step down would not wait for commits from before a restart.
		if _, asked := n.Control.Abdicate.Pending(); !asked && n.anyDatabase((*Database).Leading) {
			n.RequestAbdication()
		}
		switch now := local.Now(); {
		case !n.RunsLease.Load() || n.Control.Epoch.Load() == 0 || n.anyDatabase((*Database).runsHere):
			n.candidacy.stuckSince = 0
		case n.candidacy.stuckSince == 0:
			n.candidacy.stuckSince = now
		case now-n.candidacy.stuckSince > n.Options.LeaseTTL:
			n.leaveLease()
		}
	})
}

// leaveLease stops running the lease, for a step down that waits on the process which ships.
// If that process is only slow, it takes the lease over and finishes the step down. If it is
// frozen, the lease runs out. A release could not tell the two apart, and would lose commits.
func (n *node) leaveLease() {
	n.cancel()
	n.workers.Wait()
	n.RunsLease.Store(false)
	n.Region.StopRunning()
	n.candidacy.leftLease = true
}

// anyDatabase reports whether a database of the node passes test. The caller holds the registry's lock.
func (n *node) anyDatabase(test func(*Database) bool) bool {
	for _, d := range registry.databases {
		if d.node == n && test(d) {
			return true
		}
	}
	return false
}

func (d *Database) runsHere() bool { return d.runner.Load() != nil }

// JoinedAfter reports whether a live process has joined the node since the given local.Now.
func (c Candidacy) JoinedAfter(at time.Duration) (joined bool) {
	c.withNode(func(n *node) { joined = n.Region.JoinedAfter(at) })
	return joined
}

// Others is what a node knows of the rest of its cluster.
type Others struct {
	// Lead says that another node holds the lease, and CanLead that one does or would.
	Lead, CanLead bool
}

// Survey finds out about the other nodes. It asks the bucket for candidates only if told to.
// It also reads the lease if the process that runs it is frozen, so that this process can
// still find the leader.
func (c Candidacy) Survey(ctx context.Context, candidates bool) (Others, error) {
	var n *local.Node
	var status local.LeaseStatus
	c.withNode(func(open *node) { n, status = open.Node, open.LeaseStatus() })
	if n == nil {
		return Others{}, nil
	}
	lease := status.Lease
	if local.Now()-status.CurrentAt <= lease.TTL() || n.RunsLease.Load() {
		n.DirectLease.Store(nil)
	} else {
		direct, _, err := election.ReadLease(ctx, n.Store)
		if err != nil {
			n.DirectLease.Store(nil)
			return Others{}, err
		}
		lease = direct
		n.DirectLease.Store(&direct)
	}
	lead := lease.SessionID != "" && !lease.Released && lease.InstanceID != status.Node
	if lead || !candidates {
		return Others{Lead: lead, CanLead: lead}, nil
	}
	followers, err := election.FollowersOf(ctx, n.Store, lease, time.Now())
	return Others{CanLead: slices.ContainsFunc(followers, func(r election.Registration) bool {
		return r.Candidate && r.InstanceID != status.Node
	})}, err
}
