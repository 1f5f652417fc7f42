package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// leaseRunner drives the real elector as its namesake in package node does.
type leaseRunner struct {
	*node
	task     *task
	retiring bool

	steward  *task
	view     election.View
	cleared  uint64
	proposal *quorum.MemberSet
	present  map[quorum.Member]time.Duration // when each follower was last heard from
	blocked  bool
}

var _ election.Host = (*leaseRunner)(nil)

func startLease(n *node) *leaseRunner {
	r := &leaseRunner{node: n, cleared: n.lease.epoch, present: map[quorum.Member]time.Duration{}}
	r.task = n.w.spawn(n.id+" elector", &n.pausedUntil, r.loop)
	if n.w.linked {
		r.steward = n.w.spawn(n.id+" steward", &n.pausedUntil, r.keepRoster)
	}
	return r
}

func (r *leaseRunner) newElector() *election.Elector {
	w := r.w
	return election.NewElector(r.link, election.Config{
		Host: r, Clock: r.clock, Rand: w.rand,
		NewSession: func() string {
			session := fmt.Sprintf("s%d", len(w.sessions))
			w.sessions[session] = r.disk
			return session
		},
		Probe: func(context.Context) error { return nil },
		ID:    r.id, Candidate: r.role != config.RoleFollower, Solo: r.role == config.RoleSolo,
		TTL: leaseTTL, Renew: renewInterval, Poll: pollInterval, DrainTimeout: stopTimeout,
		Memory: r.disk.memory, Inherited: r.lease.epoch, AllShipped: r.spent, Dead: r.gone,
		Link: func() (quorum.Endpoint, bool) { return r.member().Endpoint, w.fastFailover },
	})
}

func (r *leaseRunner) loop() {
	r.Drain(false)
	elector := r.newElector()
	for {
		r.task.rung = false
		if r.view.Held != 0 && r.view.Held != r.lease.epoch {
			r.Publish(r.view)
		}
		if roster := r.proposal; roster != nil {
			r.proposal = nil
			elector.Propose(*roster)
		}
		if r.retiring {
			elector.Candidate = false
		}
		abdicating := r.lease.abdicate || r.retiring
		if abdicating {
			elector.Resign("")
		}
		if r.lease.recheck {
			r.lease.recheck = false
			elector.Recheck()
		}
		wait, err := elector.Step(context.Background())
		if err != nil {
			r.w.logf("%s: %v", r.task.name, err)
		}
		if abdicating && !elector.Resigning() {
			r.lease.abdicate = false
			if r.retiring && !elector.Holding() {
				r.w.after(0, r.exit)
				return
			}
		}
		r.clock.wait(wait, true)
	}
}

func (r *leaseRunner) exit() {
	if r.elector == r {
		r.w.takeDown(r.node)
	}
}

func (r *leaseRunner) Publish(v election.View) {
	if r.task.dead { // a deferred call, run by the unwinding
		return
	}
	r.w.preempt()
	r.view, r.lease.roster = v, v.Lease.MemberSet
	if r.w.linked {
		r.steward.ring()
		if v.Held != r.cleared {
			v.Held = 0
		}
	}
	moved := r.lease.epoch != v.Held
	r.lease.epoch, r.lease.deadline = v.Held, v.Deadline
	if moved {
		r.w.logf("%s: holds epoch %d", r.id, v.Held)
		r.runner.task.ring()
	}
}

func (r *leaseRunner) Remember(m election.Memory) error {
	r.w.preempt()
	m.Sessions = slices.Clone(m.Sessions)
	return r.w.persist(func() { r.disk.memory = m })
}

func (r *leaseRunner) Eligible() bool        { return r.runner.fit }
func (r *leaseRunner) RejectedEpoch() uint64 { return r.lease.floor }
func (r *leaseRunner) Drained() bool         { return !r.runner.leads }

func (r *leaseRunner) Drain(on bool) {
	r.w.preempt()
	r.lease.draining = on
	r.runner.task.ring()
}

func (r *leaseRunner) Active() bool {
	active := r.lease.active
	r.lease.active = false
	return active
}
