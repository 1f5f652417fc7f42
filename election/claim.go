package election

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

const (
	// maxReadBackPause bounds the random pause between writing a claim and reading it back.
	maxReadBackPause = 20 * time.Millisecond
	// handoverPoll is how often a chosen successor reads the lease, to see it released.
	handoverPoll = 50 * time.Millisecond
	// maxSessions bounds Memory.Sessions.
	maxSessions = 16
)

// watch is the step of a node that does not hold the lease. It reads the lease, releases
// a claim of its own that it no longer wants, and claims a lease that is free.
func (e *Elector) watch(ctx context.Context) (time.Duration, error) {
	beganAt := e.Clock.Elapsed()
	if err := e.read(ctx); err != nil {
		return 0, err
	}
	lease := e.view.Lease
	if inherited := e.Inherited; inherited != 0 {
		e.Inherited = 0
		if e.ownsLease() && lease.Epoch == inherited && e.Candidate {
			// The view is published only once the renewal has given it a deadline.
			e.view.Held, e.view.Newcomer, e.renewAt = inherited, false, beganAt
			return 0, nil
		}
		e.Host.Publish(e.view) // closes the inherited gate, before a release lets another node open its own
	}
	defer func() { e.Host.Publish(e.view) }()
	e.view.Prospect = NoProspect
	e.view.Twin = lease.InstanceID == e.ID && !lease.Released && !lease.Solo && !e.ownsLease() && !e.view.Newcomer
	if e.ownsLease() && (e.Resigning() || !e.Candidate || e.ineligibleTooLong()) && !e.hasStopped() {
		return e.Poll, e.release(ctx)
	}
	e.resignation = nil
	if e.Withdrawn && !e.ownsLease() {
		e.view.Decided = true
		return e.Poll, nil
	}

	reason, freeIn := e.claimableIn()
	nextPoll := e.Poll - (e.Clock.Elapsed() - beganAt)
	if e.isSuccessor() {
		nextPoll = min(nextPoll, handoverPoll)
	}
	e.view.Decided = !e.Candidate || (freeIn > 0 && !e.succeeding())
	if !e.Candidate {
		return nextPoll, nil
	}
	e.view.Prospect, e.view.ClaimAt = e.prospect(freeIn), e.Clock.Elapsed()+freeIn
	// Probe the store now, even if another node leads, so that a failover need not wait for it.
	if !e.probed {
		if err := e.Probe(ctx); err != nil {
			return 0, err
		}
		e.probed = true
		return 0, nil
	}
	switch {
	case freeIn > 0 && e.succeeding() && lease.Successor == "" && e.Host.Eligible():
		return 0, e.askPredecessor(ctx)
	case freeIn > 0:
		return min(freeIn, nextPoll), nil
	}
	e.Host.Publish(e.view) // writers wait for the claim, and so does a stop
	if !e.Host.Eligible() {
		return nextPoll, nil
	}
	return 0, e.claim(ctx, reason)
}

// isSuccessor reports whether the lease last seen is being handed to this node.
func (e *Elector) isSuccessor() bool {
	successor := e.view.Lease.Successor
	return successor == e.ID || (successor == nextWithID(e.ID) && e.view.Newcomer)
}

// prospect judges a candidate that may claim the lease in freeIn.
func (e *Elector) prospect(freeIn time.Duration) Prospect {
	switch {
	case freeIn <= 0 || e.isSuccessor() || e.succeeding():
		return Claiming
	case e.view.Newcomer && !e.view.Lease.Released:
		return UnlessRenewed
	}
	return NoProspect
}

// claimableIn returns how soon this node may claim the lease last seen, and the reason
// that the epoch's record would give.
func (e *Elector) claimableIn() (reason string, freeIn time.Duration) {
	lease, now := e.view.Lease, e.Clock.Elapsed()
	expiresIn := e.seenAt + lease.TTL() - now
	switch {
	case e.etag == "":
		return "no lease", e.abstainUntil - now
	case e.ownsLease():
		return "restart", 0
	case lease.Released && e.isSuccessor() && lease.Forced:
		return "forced", 0
	case lease.Released && e.isSuccessor():
		return "handover", 0
	case lease.Released && lease.Successor == "":
		return "released", e.abstainUntil - now
	case lease.Released: // for another successor, which has one TTL to claim
		return "released", max(expiresIn, e.abstainUntil-now)
	case lease.Solo && e.succeeding():
		return "redeploy", e.predecessorSilentIn(now)
	case lease.Solo: // never expires
		return "", time.Hour
	case lease.FastFailover && e.Dead != nil && e.Dead(lease.SessionID):
		return "gone", 0
	}
	return "expired", expiresIn
}

// claim tries to take the lease under a new epoch and session. Losing the race is no
// error: the node is then still watching.
func (e *Elector) claim(ctx context.Context, reason string) error {
	previous := e.view.Lease
	highest := max(previous.Epoch, e.Host.RejectedEpoch())
	if e.etag == "" { // the lease may have been deleted, and its epoch with it
		recorded, err := lastEpoch(ctx, e.store)
		if err != nil {
			return err
		}
		highest = max(highest, recorded, e.Memory.Epoch)
	}
	lease := Lease{InstanceID: e.ID, Address: e.Address, SessionID: e.NewSession(), Epoch: max(highest, e.usedEpoch) + 1,
		ClaimedAt: e.Clock.Now().UTC(), TTLSecs: e.TTL.Seconds(), Solo: e.Solo, MemberSet: previous.MemberSet}
	// A forced promotion waives the need to gather from enough members.
	lease.Waived = len(lease.Members) > 0 && (lease.Waived || previous.Forced)
	// Fence rule 1, for the node: persist the claim before making it, so that after a restart
	// the node knows its own lease. A node that cannot write its disk does not claim.
	if err := e.rememberClaim(lease); err != nil {
		return err
	}

	sentAt := e.Clock.Elapsed()
	putErr := e.write(ctx, lease)
	if err := e.Clock.Sleep(ctx, time.Duration(e.Rand.Int64N(int64(maxReadBackPause)))); err != nil {
		return err
	}
	// The read decides, because a write that failed may have landed all the same.
	if err := e.read(ctx); err != nil {
		return err
	}
	if e.view.Lease.SessionID != lease.SessionID || e.view.Lease.Released {
		if putErr != nil && !errors.Is(putErr, store.ErrCondition) {
			return fmt.Errorf("claim the lease: %w", putErr)
		}
		return nil
	}

	request, cancel := e.withRequestTimeout(ctx)
	defer cancel()
	unique, err := recordEpoch(request, e.store, Epoch{Epoch: lease.Epoch, InstanceID: e.ID, SessionID: lease.SessionID,
		ClaimedAt: lease.ClaimedAt, Reason: reason, Previous: previous.InstanceID})
	if err != nil {
		return fmt.Errorf("record epoch %d: %w", lease.Epoch, err)
	}
	if !unique { // the next step finds this node's own lease, and claims a later epoch
		e.usedEpoch = lease.Epoch
		return nil
	}
	e.view.Held, e.view.Decided, e.view.Newcomer, e.view.Prospect = lease.Epoch, true, false, NoProspect
	e.extendDeadline(sentAt)
	return nil
}

// rememberClaim adds the session and epoch of lease to the node's Memory, durably. Earlier
// sessions stay, because a claim that got no answer may yet land.
func (e *Elector) rememberClaim(lease Lease) error {
	kept := slices.Clone(e.Memory.Sessions[max(len(e.Memory.Sessions)+1-maxSessions, 0):])
	if current := e.view.Lease.SessionID; e.ownsLease() && !slices.Contains(kept, current) {
		kept[0] = current // however many claims fail, the node still knows its own lease
	}
	memory := Memory{Epoch: max(lease.Epoch, e.Memory.Epoch), Sessions: append(kept, lease.SessionID)}
	if err := e.Host.Remember(memory); err != nil {
		return fmt.Errorf("record the claim on disk: %w", err)
	}
	e.Memory = memory
	return nil
}
