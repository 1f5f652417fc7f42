package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// leaseDriver stands for lease.Driver. It does the actions of the real lease.Step with the
// real elector, and is the host of the real quorum.Membership.
type leaseDriver struct {
	*node
	task    *task
	state   lease.State
	elector *election.Elector
	// retireTicket is the abdication after which the process exits, or 0.
	retireTicket uint64

	// These stand for lease.Shared.
	view         election.View
	allowedEpoch uint64
	proposal     *quorum.MemberSet

	membership *task                           // nil without a peer link
	lastHeard  map[quorum.Member]time.Duration // from each follower
	tooFew     bool                            // the last gathering failed for lack of members
}

var _ election.Host = (*leaseDriver)(nil)

func startLease(n *node) *leaseDriver {
	inherited := n.control.Epoch.Load()
	d := &leaseDriver{node: n, state: lease.NewState(inherited, n.publishedLease, pollInterval), allowedEpoch: inherited,
		lastHeard: map[quorum.Member]time.Duration{}}
	d.task = n.spawn("lease driver", d.drive)
	if n.w.linked {
		d.membership = n.spawn("membership", d.runMembership)
	}
	return d
}

func (d *leaseDriver) tasks() []*task {
	if d.w.linked {
		return []*task{d.task, d.membership}
	}
	return []*task{d.task}
}

func (d *leaseDriver) newElector() *election.Elector {
	w := d.w
	return election.NewElector(d.bucket, election.Config{
		Host: d, Clock: d.clock, Rand: w.rand,
		NewSession: func() string {
			session := fmt.Sprintf("s%d", len(w.sessions))
			w.sessions[session] = d.disk
			return session
		},
		Probe: func(context.Context) error { return nil },
		ID:    d.id, Candidate: d.role != config.RoleFollower, Solo: d.role == config.RoleSolo, Named: true, Joined: d.joined,
		TTL: leaseTTL, Renew: renewInterval, Poll: pollInterval, DrainTimeout: stopTimeout,
		Memory: d.disk.memory, Inherited: d.control.Epoch.Load(), AllShipped: d.allShipped, Dead: d.isDead,
		Link: func() (quorum.Endpoint, bool) { return d.member().Endpoint, w.fastFailover },
	})
}

func (d *leaseDriver) drive() {
	d.Drain(false)
	d.elector = d.newElector()
	for {
		d.task.notified = false
		if d.state.Role == lease.Gathering {
			d.Publish(d.view)
		}
		if members := d.proposal; members != nil {
			d.proposal = nil
			d.elector.Propose(*members)
		}
		var event lease.Event = lease.ObserveRequests(d.control, func() bool { return d.retireTicket != 0 }, d.clock.read())
		for event != nil {
			var actions []lease.Action
			d.state, actions = lease.Step(d.state, event)
			event = d.perform(actions)
		}
	}
}

func (d *leaseDriver) perform(actions []lease.Action) lease.Event {
	for _, action := range actions {
		switch action {
		case lease.Withdraw:
			d.elector.Candidate = false
		case lease.Resign:
			d.elector.Resign("")
		case lease.Recheck:
			d.elector.Recheck()
		case lease.StepElector:
			wait, err := d.elector.Step(context.Background())
			if err != nil {
				d.w.logf("%s: %v", d.task.name, err)
			}
			return lease.Stepped{Now: d.clock.read(), Wait: wait, Resigning: d.elector.Resigning()}
		case lease.AnswerRead:
			d.control.ReadLease.Done.Store(d.state.ReadTicket)
		case lease.AnswerAbdicate:
			d.control.Abdicate.Done.Store(d.state.AbdicateTicket)
			d.exitIfRetired()
		case lease.Sleep:
			d.clock.wait(d.state.Wait, true)
		}
	}
	return nil
}

// retire begins a graceful stop.
func (d *leaseDriver) retire() { d.retireTicket = d.requestAbdication() }

// exitIfRetired ends a graceful stop once the lease is released. If the flush has timed out, it asks again.
func (d *leaseDriver) exitIfRetired() {
	switch {
	case d.retireTicket == 0 || d.state.AbdicateTicket < d.retireTicket:
	case d.elector.Holding():
		d.retire()
	default:
		d.w.after(0, func() {
			if d.lease == d {
				d.w.takeDown(d.node)
			}
		})
	}
}

func (d *leaseDriver) Publish(view election.View) {
	if d.task.dead { // a deferred call, run as the killed task unwinds
		return
	}
	d.w.preempt()
	if !d.w.linked && view.Held != 0 {
		d.allowedEpoch = view.Held
	}
	var actions []lease.Action
	d.state, actions = lease.Step(d.state, lease.ViewChanged{View: view, AllowedEpoch: d.allowedEpoch})
	for _, action := range actions {
		switch action {
		case lease.PublishEpoch:
			d.control.Deadline.Store(int64(view.Deadline))
			d.control.Epoch.Store(d.state.Epoch)
		case lease.AnnounceLeader:
			d.w.logf("%s: is %s, with epoch %d", d.id, d.state.Role, d.state.Epoch)
			d.runner.driver.notify()
		}
	}
	d.view, d.publishedLease, d.joined = view, view.Lease, !view.Newcomer
	if d.w.linked {
		d.membership.notify()
	}
}

func (d *leaseDriver) Remember(m election.Memory) error {
	d.w.preempt()
	m.Sessions = slices.Clone(m.Sessions)
	return d.w.persist(func() { d.disk.memory = m })
}

func (d *leaseDriver) Eligible() bool        { return d.runner.eligible }
func (d *leaseDriver) RejectedEpoch() uint64 { return d.control.RejectedEpoch.Load() }
func (d *leaseDriver) Drained() bool         { return !d.runner.unflushed }
func (d *leaseDriver) Active() bool          { return d.control.Active.Swap(false) }

func (d *leaseDriver) Drain(on bool) {
	d.w.preempt()
	d.control.Draining.Store(0)
	if on {
		d.control.Draining.Store(1)
	}
	d.runner.driver.notify()
}
