package node

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store/probe"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// leaseRunner drives the elector, and is its election.Host.
type leaseRunner struct {
	*node
	shared  *shm.Node
	latest  leaseNote
	changed chan struct{} // tells the heartbeat of a new session or role

	// The rest is shared with the goroutines of the link.
	view                                  atomic.Pointer[election.View]
	moved                                 signal // the view, the needs or the presence have
	presence                              presence
	cleared                               atomic.Uint64 // the last epoch for which the members' tails were gathered
	proposal                              atomic.Pointer[quorum.MemberSet]
	gone                                  atomic.Pointer[string] // a session whose port refuses
	rosterError, listenError, memberError fault
}

// fault is a lasting failure that another goroutine has the elector's loop publish.
type fault struct {
	once report.Once
	text atomic.Value
}

func (f *fault) set(r *leaseRunner, err error) {
	if text := f.once.Set(r.key.replica, err); text != f.String() {
		f.text.Store(text)
		r.election.Notify()
	}
}

func (f *fault) String() string {
	text, _ := f.text.Load().(string)
	return text
}

func (n *node) runLease(ctx context.Context) error {
	r := &leaseRunner{node: n, shared: n.board.Control, latest: n.note(), changed: make(chan struct{}, 1)}
	r.latest.Node = n.id
	r.Drain(false)
	r.view.Store(&election.View{})
	r.cleared.Store(r.shared.Epoch.Load())
	n.runsLease.Store(true)

	ctx, cancel := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel()
	start := func(work func(context.Context) error) {
		supervise(ctx, &helpers, "node "+n.id, func() bool { return true }, work)
	}
	if n.link != nil {
		listener, err := r.bind()
		if r.listenError.set(r, err); n.options.Link.Listen != "" {
			assist(&helpers, func() { r.listen(ctx, listener) })
		}
		start(r.watchLeader)
	}
	start(r.keepRoster)
	start(r.logLease)
	start(r.serveAdmin)
	start(func(ctx context.Context) error { return n.heartbeat(ctx, r.changed) })
	r.loop(ctx, r.newElector())
	return nil
}

func (r *leaseRunner) newElector() *election.Elector {
	n := r.node
	return election.NewElector(n.store, election.Config{
		Host: r, Clock: clock.System{}, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		NewSession: uuid.NewString, Probe: func(ctx context.Context) error { return probe.Conditions(ctx, n.store) },
		ID: n.id, Address: n.options.Address, Candidate: n.options.Role != config.RoleFollower, Solo: n.options.Role == config.RoleSolo,
		TTL: n.options.LeaseTTL, Renew: n.options.RenewInterval, Poll: n.poll, DrainTimeout: stopTimeout,
		Changes: n.changes, Memory: r.recall(), Inherited: r.shared.Epoch.Load(), AllShipped: r.spent,
		Link: func() (quorum.Endpoint, bool) {
			at := n.endpoint()
			return at, at.Address != "" && n.options.Link.FastFailover
		},
		Dead: func(session string) bool {
			gone := r.gone.Load()
			return gone != nil && *gone == session
		},
	})
}

func (r *leaseRunner) loop(ctx context.Context, elector *election.Elector) {
	n := r.node
	var needs uint32
	var trouble report.Once
	var newsAt time.Duration
	for {
		wake := n.election.Next()
		if view := r.view.Load(); view.Held != 0 {
			r.Publish(*view) // the steward may have cleared it
		}
		if latest := r.shared.Needs.Load(); latest != needs {
			needs = latest
			r.moved.ring()
		}
		if roster := r.proposal.Swap(nil); roster != nil {
			elector.Propose(*roster)
		}
		// Read first, since a process that retires asks to abdicate afterwards.
		abdication, abdicating := r.shared.Abdicate.Pending()
		if n.retiring.Load() {
			elector.Candidate = false
		}
		if abdicating {
			elector.Resign("")
		}
		look, looking := r.shared.ReadLease.Pending()
		// News goes out at most once a poll, which is as often as it is read.
		if news := now() >= newsAt && r.shared.ChangesPending.Swap(false); news || looking {
			newsAt = now() + n.poll
			elector.Recheck()
		}
		wait, err := elector.Step(ctx)
		if r.shared.ChangesPending.Load() {
			wait = min(wait, newsAt-now())
		}
		if ctx.Err() != nil {
			return
		}
		if r.latest.Failures++; err == nil {
			r.latest.Failures, r.latest.CurrentAt, err = 0, now(), r.blocked()
		}
		r.latest.Error = cmp.Or(trouble.Set(n.key.replica, err), r.rosterError.String())
		r.latest.LinkError = cmp.Or(r.listenError.String(), r.memberError.String())
		r.shared.ReadLease.Done.Store(look)
		if !elector.Resigning() {
			r.shared.Abdicate.Done.Store(abdication)
		}
		r.announce()
		if !sleep(ctx, wake, wait) {
			return
		}
	}
}

// blocked explains the waits that may never end by themselves.
func (r *leaseRunner) blocked() error {
	lease := r.latest.Lease
	if err := r.needsLink(); err != nil && r.options.Role != config.RoleFollower && (lease.Released || time.Since(lease.RenewedAt) > lease.TTL()) {
		return err
	}
	if r.options.Role != config.RoleSolo || !lease.Solo || lease.Released || r.shared.Epoch.Load() != 0 || !r.latest.Decided {
		return nil
	}
	return fmt.Errorf("solo node %s holds the lease; if it is gone for good, run `walrust promote --force --node %s %s`",
		lease.InstanceID, r.id, r.key.replica)
}

// sleep waits for wake or for d, and reports whether ctx is still alive.
func sleep(ctx context.Context, wake <-chan struct{}, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-wake:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (r *leaseRunner) announce() {
	if err := r.shared.Status.Store(r.latest); err != nil {
		report.Errorf("publish the lease: %v", err)
	}
	r.progress.Notify()
}

// Publish implements election.Host. The databases hear of an epoch only once the
// steward has cleared it.
func (r *leaseRunner) Publish(v election.View) {
	if v.Held != 0 && r.link == nil && len(v.Lease.Members) == 0 {
		r.cleared.Store(v.Held)
	}
	epoch := v.Held
	if epoch != r.cleared.Load() {
		epoch = 0
	}
	moved, last := r.shared.Epoch.Load() != epoch, r.latest.Lease
	r.shared.Deadline.Store(int64(v.Deadline))
	r.shared.Epoch.Store(epoch)
	r.latest.Lease, r.latest.Decided = v.Lease, (v.Decided && epoch == v.Held) || r.rosterError.String() != "" || r.needsLink() != nil
	r.announce()
	if moved || !v.Lease.SameLeader(last) || v.Lease.Released != last.Released {
		r.shared.LeaderChanges.Add(1)
		r.tellHeartbeat()
		moved = true
	}
	if heard := v.Held == 0 && r.hear(v.Lease); heard || moved {
		r.work.Notify()
	}
	before := r.view.Swap(&v)
	if before.Held != v.Held || before.Lease.Serial != v.Lease.Serial || !before.Lease.SameLeader(v.Lease) {
		r.moved.ring()
	}
}

func (r *leaseRunner) tellHeartbeat() {
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

// Eligible implements election.Host.
func (r *leaseRunner) Eligible() bool { return r.board.Any(shm.Eligible) && r.needsLink() == nil }

// RejectedEpoch implements election.Host.
func (r *leaseRunner) RejectedEpoch() uint64 { return r.shared.RejectedEpoch.Load() }

// Drain implements election.Host.
func (r *leaseRunner) Drain(on bool) {
	var word uint64
	if on {
		word = 1
	}
	r.shared.Draining.Store(word)
	r.work.Notify()
}

// Drained implements election.Host.
func (r *leaseRunner) Drained() bool { return !r.board.Any(shm.Leading) }

// Active implements election.Host.
func (r *leaseRunner) Active() bool { return r.shared.Active.Swap(false) }
