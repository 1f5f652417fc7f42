package election

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
)

// drainPoll is how often a draining node checks whether its commits have shipped.
const drainPoll = 5 * time.Millisecond

// resignation is a step down in progress.
type resignation struct {
	successor string        // the node to hand over to, or "" for any
	giveUpAt  time.Duration // when a drain that has not finished is abandoned
	flushed   bool          // the drain has finished
}

// Resign starts a step down: refuse new commits, wait for the last to ship, release the
// lease. Resigning reports true until the step down has succeeded or been abandoned.
func (e *Elector) Resign(successor string) {
	if !e.Resigning() && (e.Holding() || e.ownsLease()) {
		e.resignation = &resignation{successor: successor, giveUpAt: e.Clock.Elapsed() + e.DrainTimeout}
		e.Host.Drain(e.Holding())
		if e.view.Lease.Solo && successor != "" {
			e.renewAt = 0 // the write tells the successor that this node is alive, and flushing
		}
	}
}

// Recheck makes the holder's next step renew the lease, or read it if it is solo.
func (e *Elector) Recheck() {
	e.renewAt, e.recheck = 0, true
}

// Propose has the next renewal write members, if the node still holds the epoch
// members.Since.
func (e *Elector) Propose(members quorum.MemberSet) { e.proposal, e.renewAt = members, 0 }

// hold is the step of the holder. It moves a step down forward, and renews the lease
// when that is due.
func (e *Elector) hold(ctx context.Context) (time.Duration, error) {
	if e.Host.RejectedEpoch() >= e.view.Held {
		e.stopHolding()
		return 0, nil
	}
	// A request to hand over is checked here because any read can bring it: a renewal's,
	// a claim's, or the first read of a new process.
	if successor := e.view.Lease.Successor; successor != "" {
		e.Resign(successor)
	} else if e.ineligibleTooLong() && !e.Solo {
		e.Resign("")
	}
	if e.State() == Draining {
		if e.Host.Drained() {
			e.resignation.flushed = true
			e.stopHolding()
			return e.Poll, e.release(ctx)
		}
		if e.Clock.Elapsed() >= e.resignation.giveUpAt {
			// Renewing at once withdraws the request to hand over.
			e.resignation, e.view.Lease.Successor, e.renewAt = nil, "", 0
			e.Host.Drain(false)
			return 0, fmt.Errorf("this node keeps the lease, because its commits did not reach the bucket in %s", e.DrainTimeout)
		}
	}
	if e.Clock.Elapsed() >= e.renewAt {
		if err := e.renew(ctx); err != nil || !e.Holding() {
			return 0, err
		}
		if e.view.Lease.Successor != "" && !e.Resigning() {
			return 0, nil // a solo holder has just read the request, and its successor will not wait for another renewal
		}
	}
	wait := e.renewAt - e.Clock.Elapsed()
	if e.Resigning() {
		wait = min(wait, drainPoll)
	}
	return wait, nil
}

// renew extends the lease, or finds that the node has lost it. A solo lease is written
// only when its content has changed, or while a successor waits.
func (e *Elector) renew(ctx context.Context) error {
	sentAt, held := e.Clock.Elapsed(), e.view.Lease
	if e.proposal.Since == held.Epoch {
		held.MemberSet = e.proposal
	}
	link, _ := e.link()
	switch {
	case !held.Solo || held.Successor != "" || held.Changes != e.changes() || held.Link != link || !held.Equal(e.view.Lease.MemberSet):
		err := e.write(ctx, held)
		if err == nil {
			e.extendDeadline(sentAt)
			return nil
		}
		if !errors.Is(err, store.ErrCondition) {
			return fmt.Errorf("renew the lease: %w", err)
		}
	case !e.Host.Active() && !e.recheck:
		// An idle solo leader makes no request. A busy one reads the lease below, or it
		// would win every race for the log's next key against a node promoted by force.
		e.extendDeadline(sentAt)
		return nil
	}

	// A write that lost its condition need not mean a lost lease. The newer version may be
	// this node's own write whose answer was lost, or a request to hand over.
	e.recheck = true // until a read succeeds
	if err := e.read(ctx); err != nil {
		return err
	}
	e.recheck = false
	switch lease := e.view.Lease; {
	case lease.SessionID != held.SessionID || lease.Released:
		e.resignation = nil
		e.stopHolding()
	case held.Solo && held.Equal(lease.MemberSet):
		e.extendDeadline(sentAt)
	}
	return nil
}

// extendDeadline lets commits pass for nine tenths of a TTL from sentAt, when a successful
// claim or renewal was sent. Other nodes start the TTL later, on seeing that write, and the
// last tenth covers clocks that run at different rates.
func (e *Elector) extendDeadline(sentAt time.Duration) {
	ttl := e.view.Lease.TTL()
	e.view.Deadline, e.view.Decided, e.renewAt = sentAt+ttl-ttl/10, true, sentAt+min(e.Renew, ttl*3/4)
	if e.view.Lease.Solo {
		e.view.Deadline = math.MaxInt64
	}
	e.Host.Publish(e.view)
}

// stopHolding stops acting as the holder. It does not touch the lease in the bucket.
func (e *Elector) stopHolding() {
	e.view.Held, e.view.Deadline = 0, 0
	e.Host.Publish(e.view)
	e.Host.Drain(false)
}

// keepsLeaseOnStop reports whether this is a solo node that is ending, with no successor.
func (e *Elector) keepsLeaseOnStop() bool {
	return e.Solo && !e.Candidate && e.view.Lease.Solo && e.view.Lease.Successor == ""
}

// hasStopped reports whether such a node has nothing left to write. Only a step down that has
// flushed may mark the lease as stopped.
func (e *Elector) hasStopped() bool {
	return e.keepsLeaseOnStop() && (e.view.Lease.Stopped || !e.Resigning() || !e.resignation.flushed)
}

// release marks this node's lease as free. The lease is never deleted: that would forget
// the epoch, and many stores ignore the condition on a delete. A solo node that is ending
// keeps its lease, and marks it as stopped, unless a successor has asked for it.
func (e *Elector) release(ctx context.Context) error {
	lease := e.view.Lease
	lease.Stopped = e.keepsLeaseOnStop()
	lease.Released = !lease.Stopped
	if lease.Since == lease.Epoch && e.AllShipped != nil && e.AllShipped(lease.MemberSet) {
		lease.MemberSet = quorum.MemberSet{} // the successor has nothing to gather
	}
	if e.Resigning() && e.resignation.successor != "" {
		lease.Successor = e.resignation.successor
	}
	if !e.Withdrawn { // such a node leaves the lease to others for as long as it is withdrawn, and no longer
		e.abstainUntil = e.Clock.Elapsed() + e.TTL
	}
	if err := e.write(ctx, lease); err != nil {
		return fmt.Errorf("release the lease: %w", err)
	}
	e.resignation, e.view.Decided = nil, true
	e.Host.Publish(e.view)
	return nil
}
