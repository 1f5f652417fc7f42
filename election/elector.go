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
	Epoch uint64 `json:"epoch"`
	// Sessions are the latest that it tried to claim with. A lease under one of
	// them belongs to no living process but this one.
	Sessions []string `json:"sessions"`
}

// View is what the rest of the node needs to know.
type View struct {
	// Held is the epoch that this node holds, or 0. Commits may pass until
	// Deadline, which is on the elector's clock.
	Held     uint64
	Deadline time.Duration
	Lease    Lease // as last seen
	// Decided says that the node leads, or knows why it will not for now.
	Decided bool
}

// Host is the node that an Elector works for.
type Host interface {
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
	// Active reports whether a batch has shipped since the last call.
	Active() bool
}

// Config is what an Elector works with.
type Config struct {
	Host  Host
	Clock clock.Clock
	Rand  *rand.Rand
	// NewSession returns an id that no one has used.
	NewSession func() string
	// Changes, if set, gives that field of the lease at each write.
	Changes func() string
	// Link, if set, gives those fields of the lease at each write by its holder.
	Link func() (link quorum.Endpoint, fastFailover bool)
	// Dead, if set, reports whether the process behind a session has plainly ended.
	Dead func(session string) bool
	// AllShipped, if set, reports whether the bucket has all that a roster's members have acknowledged.
	AllShipped func(quorum.MemberSet) bool
	// Probe checks that the store honours conditions.
	Probe func(context.Context) error

	ID, Address      string
	Candidate, Solo  bool
	TTL, Renew, Poll time.Duration
	// DrainTimeout bounds the flush before stepping down.
	DrainTimeout time.Duration

	Memory Memory
	// Inherited is the epoch that another process of this node held until it ended.
	Inherited uint64
}

// Elector is the state machine of the lease. It serves one goroutine and starts
// none, so a simulation can run it. It is watching, holding, or holding while
// it drains.
type Elector struct {
	Config
	store  store.Store
	view   View
	etag   string        // of view.Lease
	seenAt time.Duration // when that ETag was first seen
	probed bool
	taken  uint64 // the highest epoch found to be on record for another session

	renewAt    time.Duration
	recheck    bool
	proposal   quorum.MemberSet
	unfitSince time.Duration // 0 while fit
	resigning  *resignation
	restUntil  time.Duration // the node leaves a free lease to others until then
}

// NewElector returns an elector that has not yet seen the lease.
func NewElector(s store.Store, config Config) *Elector { return &Elector{Config: config, store: s} }

// Holding reports whether the node holds the lease, as far as it knows.
func (e *Elector) Holding() bool { return e.view.Held != 0 }

// Step does the work that is due, and returns how long to wait unless something
// that Host reports changes.
func (e *Elector) Step(ctx context.Context) (time.Duration, error) {
	now := e.Clock.Elapsed()
	if e.Host.Eligible() {
		e.unfitSince = 0
	} else if e.unfitSince == 0 {
		e.unfitSince = now
	}
	var wait time.Duration
	var err error
	if e.Holding() {
		wait, err = e.hold(ctx)
	} else {
		wait, err = e.watch(ctx)
	}
	if err != nil {
		wait = min(e.Renew/8, e.Poll)
		if !e.Holding() {
			wait = e.Poll / 2
		}
	}
	return max(wait, 0), err
}

// bounded limits a request, so that one that hangs leaves time for another
// before the lease runs out.
func (e *Elector) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, max((e.TTL-e.Renew)/2, time.Second))
}

// look reads the lease. Its age is counted from the answer, never from a time
// that another machine wrote.
func (e *Elector) look(ctx context.Context) error {
	ctx, cancel := e.bounded(ctx)
	defer cancel()
	lease, etag, err := ReadLease(ctx, e.store)
	if err == nil && (etag != e.etag || etag == "") {
		e.saw(lease, etag)
	}
	return err
}

func (e *Elector) saw(lease Lease, etag string) {
	if etag != "" && lease.SessionID != e.view.Lease.SessionID {
		e.restUntil = 0 // another has had its turn, and may be about to stop in a rolling restart
	}
	e.view.Lease, e.etag, e.seenAt = lease, etag, e.Clock.Elapsed()
}

// write replaces the lease last seen.
func (e *Elector) write(ctx context.Context, lease Lease) error {
	ctx, cancel := e.bounded(ctx)
	defer cancel()
	lease.Serial, lease.RenewedAt = e.view.Lease.Serial+1, e.Clock.Now().UTC()
	lease.Changes = e.changes()
	lease.Link, lease.FastFailover = e.link()
	etag, err := writeLease(ctx, e.store, lease, e.etag)
	if err == nil {
		e.saw(lease, etag)
	}
	return err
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

// ours reports whether the lease last seen is an unreleased claim of this node.
func (e *Elector) ours() bool {
	return e.etag != "" && !e.view.Lease.Released && slices.Contains(e.Memory.Sessions, e.view.Lease.SessionID)
}

// longUnfit reports whether the node has had no usable database for a whole TTL.
func (e *Elector) longUnfit() bool {
	return e.unfitSince != 0 && e.Clock.Elapsed()-e.unfitSince > e.TTL
}
