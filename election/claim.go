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
	// readBackJitter is the longest pause between a claim and reading it back.
	readBackJitter = 20 * time.Millisecond
	// handoverPoll is how often a chosen successor looks for the release.
	handoverPoll = 50 * time.Millisecond
	maxSessions  = 16
)

// watch reads the lease, and claims it if it is free.
func (e *Elector) watch(ctx context.Context) (time.Duration, error) {
	began := e.Clock.Elapsed()
	if err := e.look(ctx); err != nil {
		return 0, err
	}
	lease := e.view.Lease
	if inherited := e.Inherited; inherited != 0 {
		if e.Inherited = 0; e.ours() && lease.Epoch == inherited && e.Candidate {
			e.view.Held, e.renewAt = inherited, began
			return 0, nil
		}
	}
	defer func() { e.Host.Publish(e.view) }()
	if e.ours() && (e.resigning != nil || !e.Candidate || e.longUnfit()) {
		return e.Poll, e.release(ctx)
	}
	e.resigning = nil

	reason, freeIn := e.vacancy()
	nextPoll := e.Poll - (e.Clock.Elapsed() - began)
	if lease.Successor == e.ID {
		nextPoll = min(nextPoll, handoverPoll)
	}
	e.view.Decided = !e.Candidate || freeIn > 0
	if !e.Candidate {
		return nextPoll, nil
	}
	// Probing while another leads keeps it out of the failover.
	if !e.probed {
		if err := e.Probe(ctx); err != nil {
			return 0, err
		}
		e.probed = true
		return 0, nil
	}
	if freeIn > 0 {
		return min(freeIn, nextPoll), nil
	}
	if !e.Host.Eligible() {
		return nextPoll, nil
	}
	return 0, e.claim(ctx, reason)
}

// vacancy says how soon this node may claim the lease last seen, and why.
func (e *Elector) vacancy() (reason string, freeIn time.Duration) {
	lease, now := e.view.Lease, e.Clock.Elapsed()
	expiresIn := e.seenAt + lease.TTL() - now
	switch {
	case e.etag == "":
		return "no lease", e.restUntil - now
	case e.ours():
		return "restart", 0
	case lease.Released && lease.Successor == e.ID && lease.Forced:
		return "forced", 0
	case lease.Released && lease.Successor == e.ID:
		return "handover", 0
	case lease.Released && lease.Successor == "":
		return "released", e.restUntil - now
	case lease.Released:
		return "released", max(expiresIn, e.restUntil-now)
	case lease.Solo:
		return "", time.Hour
	case lease.FastFailover && e.Dead != nil && e.Dead(lease.SessionID):
		return "gone", 0
	}
	return "expired", expiresIn
}

func (e *Elector) claim(ctx context.Context, reason string) error {
	previous := e.view.Lease
	last := max(previous.Epoch, e.Host.RejectedEpoch())
	if e.etag == "" {
		recorded, err := lastEpoch(ctx, e.store)
		if err != nil {
			return err
		}
		last = max(last, recorded, e.Memory.Epoch)
	}
	lease := Lease{InstanceID: e.ID, Address: e.Address, SessionID: e.NewSession(), Epoch: max(last, e.taken) + 1,
		ClaimedAt: e.Clock.Now().UTC(), TTLSecs: e.TTL.Seconds(), Solo: e.Solo, MemberSet: previous.MemberSet}
	lease.Waived = len(lease.Members) > 0 && (lease.Waived || previous.Forced)

	// Rule 1, ahead of the claim: a node that cannot write its disk does not stand.
	// Earlier sessions are kept because a claim that got no answer may yet land.
	kept := slices.Clone(e.Memory.Sessions[max(len(e.Memory.Sessions)+1-maxSessions, 0):])
	if e.ours() && !slices.Contains(kept, previous.SessionID) {
		kept[0] = previous.SessionID
	}
	memory := Memory{Epoch: max(lease.Epoch, e.Memory.Epoch), Sessions: append(kept, lease.SessionID)}
	if err := e.Host.Remember(memory); err != nil {
		return fmt.Errorf("record the claim on disk: %w", err)
	}
	e.Memory = memory

	sent := e.Clock.Elapsed()
	putErr := e.write(ctx, lease)
	if err := e.Clock.Sleep(ctx, time.Duration(e.Rand.Int64N(int64(readBackJitter)))); err != nil {
		return err
	}
	// The read decides, whatever the write answered.
	if err := e.look(ctx); err != nil {
		return err
	}
	if e.view.Lease.SessionID != lease.SessionID || e.view.Lease.Released {
		if putErr != nil && !errors.Is(putErr, store.ErrCondition) {
			return fmt.Errorf("claim the lease: %w", putErr)
		}
		return nil
	}

	bounded, cancel := e.bounded(ctx)
	defer cancel()
	unique, err := recordEpoch(bounded, e.store, Epoch{Epoch: lease.Epoch, InstanceID: e.ID, SessionID: lease.SessionID,
		ClaimedAt: lease.ClaimedAt, Reason: reason, Previous: previous.InstanceID})
	if err != nil {
		return fmt.Errorf("record epoch %d: %w", lease.Epoch, err)
	}
	if !unique {
		e.taken = lease.Epoch
		return nil
	}
	e.view.Held, e.view.Decided = lease.Epoch, true
	e.renewed(sent)
	return nil
}
