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

// drainCheck is how often a node that is stepping down looks at its flush.
const drainCheck = 5 * time.Millisecond

// resignation is a step down in progress.
type resignation struct {
	successor string
	giveUpAt  time.Duration
}

// Resign starts a step down: refuse commits, flush, release the lease. Resigning
// reports true until that has succeeded or been given up.
func (e *Elector) Resign(successor string) {
	if e.resigning == nil && (e.Holding() || e.ours()) {
		e.resigning = &resignation{successor: successor, giveUpAt: e.Clock.Elapsed() + e.DrainTimeout}
		e.Host.Drain(e.Holding())
	}
}

// Resigning reports whether a step down is in progress.
func (e *Elector) Resigning() bool { return e.resigning != nil }

// Recheck makes the holder's next step look at the lease.
func (e *Elector) Recheck() {
	e.renewAt, e.recheck = 0, true
}

// Propose has the next renewal write a roster, if the node still holds its epoch.
func (e *Elector) Propose(r quorum.MemberSet) { e.proposal, e.renewAt = r, 0 }

func (e *Elector) hold(ctx context.Context) (time.Duration, error) {
	if e.Host.RejectedEpoch() >= e.view.Held {
		e.drop()
		return 0, nil
	}
	// Any read can bring the request: a renewal's, a claim's, or a new process's first.
	if successor := e.view.Lease.Successor; successor != "" {
		e.Resign(successor)
	} else if e.longUnfit() && !e.Solo {
		e.Resign("")
	}
	if r := e.resigning; r != nil {
		if e.Host.Drained() {
			e.drop()
			return e.Poll, e.release(ctx)
		}
		if e.Clock.Elapsed() >= r.giveUpAt {
			e.resigning, e.view.Lease.Successor, e.renewAt = nil, "", 0
			e.Host.Drain(false)
			return 0, fmt.Errorf("this node keeps the lease, because its commits did not reach the bucket in %s", e.DrainTimeout)
		}
	}
	if e.Clock.Elapsed() >= e.renewAt {
		if err := e.renew(ctx); err != nil || !e.Holding() {
			return 0, err
		}
	}
	wait := e.renewAt - e.Clock.Elapsed()
	if e.resigning != nil {
		wait = min(wait, drainCheck)
	}
	return wait, nil
}

func (e *Elector) renew(ctx context.Context) error {
	sent, held := e.Clock.Elapsed(), e.view.Lease
	if e.proposal.Since == held.Epoch {
		held.MemberSet = e.proposal
	}
	link, _ := e.link()
	var err error
	switch {
	case !held.Solo || held.Changes != e.changes() || held.Link != link || !held.Equal(e.view.Lease.MemberSet):
		if err = e.write(ctx, held); err == nil {
			e.renewed(sent)
			return nil
		} else if !errors.Is(err, store.ErrCondition) {
			return fmt.Errorf("renew the lease: %w", err)
		}
	case !e.Host.Active() && !e.recheck:
		// A busy solo leader has to look, or it would win every race for the next
		// key against a node that was promoted by force.
		e.renewed(sent)
		return nil
	}

	// The change may be this node's own earlier write, or a request to hand over.
	if err := e.look(ctx); err != nil {
		return err
	}
	e.recheck = false
	switch lease := e.view.Lease; {
	case lease.SessionID != held.SessionID || lease.Released:
		e.resigning = nil
		e.drop()
	case held.Solo && held.Equal(lease.MemberSet):
		e.renewed(sent)
	}
	return nil
}

// renewed moves the deadline on from the time that a good write was sent. Others
// start the TTL later than that, and the margin covers clocks that run apart.
func (e *Elector) renewed(sent time.Duration) {
	ttl := e.view.Lease.TTL()
	e.view.Deadline, e.view.Decided, e.renewAt = sent+ttl-ttl/10, true, sent+min(e.Renew, ttl*3/4)
	if e.view.Lease.Solo {
		e.view.Deadline = math.MaxInt64
	}
	e.Host.Publish(e.view)
}

// drop stops acting as the holder.
func (e *Elector) drop() {
	e.view.Held, e.view.Deadline = 0, 0
	e.Host.Publish(e.view)
	e.Host.Drain(false)
}

// release marks this node's lease as free. It is never deleted, which would
// forget the epoch, and which many stores do without checking the condition.
func (e *Elector) release(ctx context.Context) error {
	lease := e.view.Lease
	lease.Released = true
	if lease.Since == lease.Epoch && e.AllShipped != nil && e.AllShipped(lease.MemberSet) {
		lease.MemberSet = quorum.MemberSet{}
	}
	if e.resigning != nil && e.resigning.successor != "" {
		lease.Successor = e.resigning.successor
	}
	e.restUntil = e.Clock.Elapsed() + e.TTL
	if err := e.write(ctx, lease); err != nil {
		return fmt.Errorf("release the lease: %w", err)
	}
	e.resigning, e.view.Decided = nil, true
	e.Host.Publish(e.view)
	return nil
}
