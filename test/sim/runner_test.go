package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/shipper"
)

// runner drives the real replica as its namesake in package node does.
type runner struct {
	*node
	file             *file
	task, timekeeper *task
	fit, leads       bool
	refused          bool

	follower, pumper *task
	vouched          map[quorum.Key]tail.Progress
}

var _ shipper.LeaseHandle = (*runner)(nil)

const drainCheck = 50 * time.Millisecond

func startRunner(n *node, warm bool) *runner {
	r := &runner{node: n, file: openFile(n)}
	r.task = n.w.spawn(n.id+" shipper", &n.pausedUntil, r.loop)
	r.timekeeper = n.w.spawn(n.id+" timekeeper", &n.pausedUntil, r.keepTime)
	if n.w.linked {
		r.vouched = map[quorum.Key]tail.Progress{}
		r.follower, r.pumper = n.w.spawn(n.id+" stream", &n.pausedUntil, r.follow), n.w.spawn(n.id+" pump", &n.pausedUntil, r.pump)
	}
	return r
}

func (r *runner) kill() {
	r.task.kill()
	r.timekeeper.kill()
	if r.w.linked {
		r.follower.kill()
		r.pumper.kill()
	}
}

func newLog(l *link, c *machineClock) *ltxlog.Log {
	return &ltxlog.Log{Store: l, Name: databaseName, Clock: c}
}

func (r *runner) newReplica() *shipper.Replica {
	return shipper.NewReplica(newLog(r.link, r.clock), shipper.Config{File: r.file, Lease: r, Poll: pollInterval, Inherited: r.db.Gate.Load(),
		NewID: func() string { return fmt.Sprintf("log-%x", r.w.rand.Uint32()) }})
}

func (r *runner) loop() {
	replica := r.newReplica()
	var due time.Duration
	var failed bool
	var epoch uint64
	for {
		r.task.rung = false
		asked, draining, moved := r.sync, r.lease.draining, r.lease.epoch != epoch
		r.sync, epoch = false, r.lease.epoch
		if replica.Leading() != r.db.Gate.Load() {
			replica, moved = r.newReplica(), true
		}
		r.leads = r.leads || (epoch != 0 && !draining)

		urgent := moved || asked
		if replica.Leading() != 0 && (urgent || !failed || r.clock.read() >= due) {
			if asked || draining || ((r.db.WantedDurable.Load() > r.db.Sealed.Load() || r.overdue) && r.file.state.Spooled == 0) {
				r.overdue = false
				r.file.seal()
			}
			urgent = urgent || r.file.state.Spooled > 0
		}
		if urgent || r.clock.read() >= due {
			wait, err := r.step(replica, asked)
			failed, due = err != nil, r.clock.read()+wait
		}

		wait, leading := due-r.clock.read(), replica.Leading() != 0
		flushed := r.db.Durable.Load() >= r.db.Commits.Load() && r.file.state.Spooled == 0
		if epoch == 0 || (draining && (flushed || (failed && !leading))) {
			r.leads = false
		} else if draining && !failed {
			wait = min(wait, drainCheck)
		}
		if leading && !failed && r.db.WantedDurable.Load() > r.db.Sealed.Load() {
			wait = 0
		}
		r.clock.wait(wait, true)
	}
}

func (r *runner) step(replica *shipper.Replica, thorough bool) (time.Duration, error) {
	before := r.file.state.Shipped.Next
	wait, err := replica.Step(context.Background(), thorough)
	if err != nil {
		r.w.logf("%s: %v", r.task.name, err)
	} else if replica.Leading() != 0 && r.file.state.Shipped.Next != before {
		r.lease.active = true
	}
	r.refused = errors.Is(err, ltxlog.ErrUnrelated)
	fit := err == nil || replica.Leading() != 0
	if fit && !r.fit {
		r.elector.task.ring()
	}
	r.fit = fit
	return wait, err
}

// keepTime seals on time, and now and then restarts the WAL.
func (r *runner) keepTime() {
	for {
		r.clock.wait(syncInterval, false)
		if r.db.Gate.Load() != 0 {
			r.file.seal()
			if r.file.state.Spooled > 0 {
				r.task.ring()
			}
		}
		if f := r.file; f.tracker.MayEmptyWAL() && f.state.WALFrame > 0 && r.w.chance(0.1) {
			f.restartWAL()
			f.seal()
		}
	}
}

func (r *runner) Epoch() uint64 { return r.lease.epoch }

func (r *runner) Yield(floor uint64) {
	r.w.preempt()
	r.w.note("yield")
	r.lease.floor = max(r.lease.floor, floor)
	r.elector.task.ring()
}

func (r *runner) Fenced(epoch, txid uint64) {
	r.w.note("takeover")
	r.w.logf("%s: leads in epoch %d after TXID %d", r.id, epoch, txid)
}
