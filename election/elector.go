package election

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

// Memory is what a node keeps on disk about its claims.
type Memory struct {
	// Epoch is the highest epoch that the node has tried to claim.
	Epoch uint64 `json:"epoch"`
	// Sessions are the session ids of the node's latest claims. Only one process of a
	// node runs an Elector, so a lease under one of these ids has no other living holder.
	Sessions []string `json:"sessions"`
}

// View is what the rest of the node needs to know about the lease.
type View struct {
	// Held is the epoch that this node holds, or 0.
	Held uint64
	// Deadline is the time until which commits may pass, as Clock.Elapsed counts it.
	Deadline time.Duration
	// Lease is the lease as last read or written.
	Lease Lease
	// Decided says that the node holds the lease, or knows that it will not claim for now.
	Decided bool
	// Newcomer says that since the node started it has neither held the lease, nor learnt that
	// another node leads.
	Newcomer bool
	// Twin says that another running node holds the lease under this node's id.
	Twin bool
	// Prospect says whether a node that does not hold the lease is about to, and ClaimAt when
	// it will claim.
	Prospect Prospect
	ClaimAt  time.Duration
}

// Prospect is a watching node's chance of holding the lease soon. Processes of different
// releases share its values.
type Prospect int

const (
	// NoProspect means that another node leads, or that this one will not claim.
	NoProspect Prospect = iota
	// UnlessRenewed means that a newcomer has yet to learn whether the holder is alive.
	UnlessRenewed
	// Claiming means that the lease is free, or is being handed to this node.
	Claiming
)

// Host is the node that an Elector works for.
type Host interface {
	// Publish gives the node the latest view.
	Publish(View)
	// Remember makes m durable.
	Remember(m Memory) error
	// Eligible reports whether the node has a database that it could lead.
	Eligible() bool
	// RejectedEpoch returns the highest epoch in which a database has refused to lead.
	RejectedEpoch() uint64
	// Drain refuses new commits, or allows them again.
	Drain(on bool)
	// Drained reports whether every commit is in the bucket.
	Drained() bool
	// Active reports whether commits have shipped, or waited to, since the last call.
	Active() bool
}

// Config is what an Elector works with.
type Config struct {
	Host  Host
	Clock clock.Clock
	Rand  *rand.Rand
	// NewSession returns a session id that no node has used.
	NewSession func() string
	// Changes, if set, gives Lease.Changes for each write of the lease.
	Changes func() string
	// Link, if set, gives Lease.Link and Lease.FastFailover for each write of the lease.
	Link func() (link quorum.Endpoint, fastFailover bool)
	// Dead, if set, reports whether the process behind a session is known to have ended.
	Dead func(session string) bool
	// AllShipped, if set, reports whether the bucket has every commit that the members
	// have acknowledged.
	AllShipped func(quorum.MemberSet) bool
	// Probe checks that the store honours conditional writes.
	Probe func(context.Context) error

	ID, Address string
	// Candidate lets the node claim the lease. The caller may clear it between steps.
	Candidate bool
	// Withdrawn keeps a candidate from claiming for now, and may change between steps. The node
	// still takes back a lease of its own, so that it can ship its commits before it resigns.
	Withdrawn bool
	// Solo makes the node's claims solo leases, which never expire.
	Solo bool
	// Named says that the operator chose ID, so a holder with that id is this node's predecessor.
	Named bool
	// TTL is how long a lease lasts. The holder renews it every Renew, and other nodes
	// read it every Poll.
	TTL, Renew, Poll time.Duration
	// DrainTimeout bounds the wait for commits to ship before the node steps down.
	DrainTimeout time.Duration

	// Memory is what Host.Remember last stored.
	Memory Memory
	// Inherited is the epoch that another process of this node held until it ended, or 0.
	Inherited uint64
	// VolumeSessions are claims that were made from this node's volume or an exact copy of it,
	// by a process that may still run on another machine.
	VolumeSessions []string
	// Joined says that an earlier process of this node has left View.Newcomer false.
	Joined bool
}

// Elector is the state machine of the lease; see State. It serves one goroutine and
// starts none, so a simulation can run it. Its times are readings of Clock.Elapsed.
type Elector struct {
	Config
	store store.Store

	view            View
	etag            string        // of view.Lease, or "" if the bucket has no lease
	seenAt          time.Duration // a time at which the bucket had etag, which starts the lease's TTL
	hasRead         bool          // view.Lease has been set
	ineligibleSince time.Duration // 0 while Host.Eligible

	// For claiming.
	probed       bool          // Probe has succeeded
	usedEpoch    uint64        // the highest epoch found on record for another session
	abstainUntil time.Duration // after a release, the node leaves a free lease to others until then

	// For holding.
	renewAt     time.Duration
	recheck     bool             // the next renewal reads the lease, even if it is solo
	proposal    quorum.MemberSet // for the next renewal to write
	resignation *resignation     // nil unless the node is stepping down
}

// NewElector returns an elector that has not yet read the lease in s.
func NewElector(s store.Store, config Config) *Elector {
	return &Elector{Config: config, store: s, view: View{Newcomer: !config.Joined}}
}

// Step does the work that is due. It returns how long to wait before the next step,
// unless something that Host reports changes first.
func (e *Elector) Step(ctx context.Context) (wait time.Duration, err error) {
	now := e.Clock.Elapsed()
	if e.Host.Eligible() {
		e.ineligibleSince = 0
	} else if e.ineligibleSince == 0 {
		e.ineligibleSince = now
	}
	switch e.State() {
	case Watching, Releasing:
		wait, err = e.watch(ctx)
	case Holding, Draining:
		wait, err = e.hold(ctx)
	}
	if err != nil {
		wait = e.retryPause()
	}
	return max(wait, 0), err
}

// retryPause is the wait after a failed step. It does not grow, because a holder
// needs many tries before its lease runs out.
func (e *Elector) retryPause() time.Duration {
	if e.Holding() {
		return min(e.Renew/8, e.Poll)
	}
	return e.Poll / 2
}

// withRequestTimeout limits a request, so that one that hangs leaves time for another
// before the lease runs out.
func (e *Elector) withRequestTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, max((e.TTL-e.Renew)/2, time.Second))
}

// read fetches the lease into the view.
func (e *Elector) read(ctx context.Context) error {
	ctx, cancel := e.withRequestTimeout(ctx)
	defer cancel()
	lease, etag, age, err := readLeaseWithAge(ctx, e.store)
	if err == nil && (etag != e.etag || etag == "") {
		// This machine's clock has to agree, so that a store with a wrong one deposes nobody.
		age = min(age, e.Clock.Now().Sub(lease.RenewedAt))
		e.observe(lease, etag, max(age, ageMargin)-ageMargin)
	}
	return err
}

// ageMargin is taken off the age that the store gives for a lease. One second covers the
// rounding of HTTP dates, and the rest the clocks of the store's different servers.
const ageMargin = 3 * time.Second

// write replaces the lease, if the bucket still has the version last seen.
func (e *Elector) write(ctx context.Context, lease Lease) error {
	ctx, cancel := e.withRequestTimeout(ctx)
	defer cancel()
	lease.Serial, lease.RenewedAt = e.view.Lease.Serial+1, e.Clock.Now().UTC()
	lease.Changes = e.changes()
	lease.Link, lease.FastFailover = e.link()
	etag, err := writeLease(ctx, e.store, lease, e.etag)
	if err == nil {
		e.observe(lease, etag, 0)
	}
	return err
}

// observe records a new version of the lease, which is at least minAge old. From now on it
// ages by this machine's clock.
func (e *Elector) observe(lease Lease, etag string, minAge time.Duration) {
	before := e.view.Lease
	written := e.hasRead && (lease.SessionID != before.SessionID || !lease.RenewedAt.Equal(before.RenewedAt))
	if etag != "" && lease.SessionID != e.view.Lease.SessionID {
		// Another node has led since this one released. In a rolling restart that node
		// stops next, so this one must be ready to claim.
		e.abstainUntil = 0
	}
	e.view.Lease, e.etag, e.seenAt = lease, etag, e.Clock.Elapsed()-minAge
	e.hasRead = true
	if (written || lease.Solo) && !lease.Released && !e.ownsLease() && !e.succeeding() {
		e.view.Newcomer = false
	}
}

func (e *Elector) changes() string {
	if e.Changes == nil {
		return ""
	}
	return e.Changes()
}

func (e *Elector) link() (quorum.Endpoint, bool) {
	if e.Link == nil {
		return quorum.Endpoint{}, false
	}
	return e.Link()
}

// ownsLease reports whether the lease last seen is an unreleased claim of this node,
// made by this process or an earlier one.
func (e *Elector) ownsLease() bool {
	return e.etag != "" && !e.view.Lease.Released && slices.Contains(e.Memory.Sessions, e.view.Lease.SessionID)
}

// ineligibleTooLong reports whether the node has had no database that it could lead
// for a whole TTL.
func (e *Elector) ineligibleTooLong() bool {
	return e.ineligibleSince != 0 && e.Clock.Elapsed()-e.ineligibleSince > e.TTL
}
