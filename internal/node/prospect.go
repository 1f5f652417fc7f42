package node

import (
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
)

// hurryEvery is how often waiting writers have the lease driver go to the bucket.
const hurryEvery = 250 * time.Millisecond

// ExpectToLead is asked when the gate refuses a write. It reports whether the gate is about to
// open, so that the write should wait, and how soon the node will claim the lease, or 0.
func (c *Conn) ExpectToLead() (claimIn time.Duration, expected bool) {
	d, node := c.DB, c.DB.Node
	if d.Detached.Load() || node.Options.Role == config.RoleFollower {
		return 0, false
	}
	// The lease driver stores Epoch before its status, so the status is read first.
	lease, now := node.LeaseStatus(), local.Now()
	epoch, draining := node.Control.Epoch.Load(), node.Control.Draining.Load() != 0
	if !aboutToLead(lease, d.Status(), epoch, draining) {
		return 0, false
	}
	// After a suspend, the driver's timer has not counted the time that the lease has.
	lapsed := epoch != 0 && int64(now) >= node.Control.Deadline.Load()
	if (lapsed || lease.Prospect == election.UnlessRenewed) && int64(now) >= d.node.hurryAt.Load() {
		d.node.hurryAt.Store(int64(now + hurryEvery))
		node.RequestLeaseRead()
	}
	if lease.Prospect != election.NoProspect {
		claimIn = max(lease.ClaimAt-now, 0)
	}
	return claimIn, true
}

// aboutToLead judges a database whose gate is shut. epoch and draining are the node's.
func aboutToLead(lease local.LeaseStatus, db local.DatabaseStatus, epoch uint64, draining bool) bool {
	needsOperator := lease.Error != "" && lease.Failures == 0
	switch {
	case db.Refused || db.Failures >= local.OpenTries || lease.Failures >= local.OpenTries:
		return false
	case lease.Retiring: // the process that runs the lease is leaving, and this one runs it next
		return true
	case draining:
		return false
	case epoch != 0: // the node is renewing the lease, or taking over the log
		return true
	case needsOperator:
		return false
	case lease.Prospect == election.UnlessRenewed:
		return db.Source != lease.Lease.InstanceID // a holder that streams is alive
	}
	return lease.Held || lease.Prospect == election.Claiming
}
