package election

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

// A solo lease never expires, so a redeployed node takes it from its predecessor: the holder
// with the same id. It asks first, so that a predecessor which still runs can flush. The claim
// is safe with or without an answer, because the fence ends the predecessor's epoch.

// answerMargin is how long a predecessor has to answer, beyond the time between its reads.
const answerMargin = time.Second

// nextWithID is Lease.Successor in a request to a predecessor. No id has a slash, so no
// predecessor, of any release, takes the handover to be meant for itself.
func nextWithID(id string) string { return id + "/next" }

// succeeding reports whether the holder of the lease last seen is this node's predecessor.
// Only a newcomer takes the lease from one that may be running, so the predecessor does not
// take it back.
func (e *Elector) succeeding() bool {
	lease := e.view.Lease
	switch {
	case !e.Candidate || lease.InstanceID != e.ID || lease.Released || e.ownsLease():
		return false
	case e.Solo && e.Named:
		return e.view.Newcomer || lease.Stopped
	}
	// An id that walrust made is also on every copy of the volume, and a copy follows.
	return e.view.Newcomer && lease.Solo && (lease.Stopped || slices.Contains(e.VolumeSessions, lease.SessionID))
}

// predecessorSilentIn returns how soon a solo predecessor counts as gone. One with commits to
// ship reads the lease at each renewal, and then writes it until they have shipped.
func (e *Elector) predecessorSilentIn(now time.Duration) time.Duration {
	lease := e.view.Lease
	wait := min(e.Renew, lease.TTL()*3/4) + answerMargin
	switch {
	case lease.Stopped:
		return 0
	case lease.Successor == "": // the wait begins with the request
		return wait
	}
	return e.seenAt + wait - now
}

// askPredecessor writes the request to hand over. If the lease has changed, the next step asks again.
func (e *Elector) askPredecessor(ctx context.Context) error {
	ctx, cancel := e.withRequestTimeout(ctx)
	defer cancel()
	lease := e.view.Lease
	lease.Successor, lease.Serial = nextWithID(e.ID), lease.Serial+1
	etag, err := writeLease(ctx, e.store, lease, e.etag)
	switch {
	case err == nil:
		e.observe(lease, etag, 0)
	case !errors.Is(err, store.ErrCondition):
		return fmt.Errorf("ask the last node with this id to hand over: %w", err)
	}
	return nil
}
