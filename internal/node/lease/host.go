package lease

import (
	"fmt"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/volume"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// host is the node as the elector sees it. election.Host documents each method.
type host struct{ d *Driver }

var _ election.Host = host{}

func (h host) Publish(view election.View)       { h.d.publishView(view) }
func (h host) Remember(m election.Memory) error { return volume.SaveClaims(h.d.node.Dir, m) }
func (h host) RejectedEpoch() uint64            { return h.d.node.Control.RejectedEpoch.Load() }
func (h host) Drained() bool                    { return !h.d.node.Region.Any(shm.Unflushed) }
func (h host) Active() bool                     { return h.d.node.Control.Active.Swap(false) }

func (h host) Eligible() bool {
	return !h.d.node.Retiring.Load() && h.d.node.Region.Any(shm.Eligible) && h.d.lacksLink() == nil
}

func (h host) Drain(on bool) {
	var draining uint64
	if on {
		draining = 1
	}
	h.d.node.Control.Draining.Store(draining)
	h.d.node.Work.Notify()
}

// lacksLink returns an error if the lease's members may hold acknowledged commits, and
// this node has no link to gather them by.
func (d *Driver) lacksLink() error {
	lease := d.shared.View().Lease
	if d.node.Options.Link.On() || lease.Acks == 0 || lease.Waived || lease.Forced {
		return nil
	}
	return ExplainTooFew(d.node, fmt.Errorf("%w, and %w", quorum.ErrTooFew, ErrNoLink))
}

// blocked returns an error if the node waits for a lease that it may never get without an operator.
func (d *Driver) blocked() error {
	lease, role := d.status.Lease, d.node.Options.Role
	vacant := lease.Released || time.Since(lease.RenewedAt) > lease.TTL()
	if err := d.lacksLink(); err != nil && role != config.RoleFollower && vacant {
		return err
	}
	if role != config.RoleSolo || !lease.Solo || lease.Released || d.status.Held || d.status.Retiring || !d.status.Decided {
		return nil
	}
	if lease.InstanceID == d.node.ID {
		return fmt.Errorf("solo node %s holds the lease, as a successor or copy of this node; if it is gone for good, "+
			"run `walrust promote --force --node %[1]s %s`", lease.InstanceID, d.node.Replica)
	}
	return fmt.Errorf("solo node %s holds the lease; if it is gone for good, run `walrust promote --force --node %s %s`, "+
		"or restart this node with node=%[1]s to succeed it", lease.InstanceID, d.node.ID, d.node.Replica)
}
