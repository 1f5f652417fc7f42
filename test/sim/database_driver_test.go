package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/database"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

// runner stands for database.Runner. It does the actions of the real database.Step on a
// modelled file, with the real replica and the real ack tracker.
type runner struct {
	*node
	file          *file
	driver, timer *task
	state         database.State
	replica       *shipper.Replica

	// These stand for the flags shm.Eligible and shm.Unflushed, and for the published status.
	eligible, unflushed bool
	attempted, refused  bool
	sealOverdue         bool

	// These are nil without a peer link.
	receiver, producer *task
	acks               *ack.Tracker
}

var _ shipper.LeaseHandle = (*runner)(nil)

func startRunner(n *node) *runner {
	r := &runner{node: n, file: openFile(n)}
	r.driver, r.timer = n.spawn("database driver", r.drive), n.spawn("timer", r.runTimer)
	if n.w.linked {
		r.acks = ack.NewTracker(n.control, n.db, func() quorum.MemberSet { return n.publishedLease.MemberSet })
		r.receiver, r.producer = n.spawn("receiver", r.follow), n.spawn("producer", r.produce)
	}
	return r
}

func (r *runner) tasks() []*task {
	if r.w.linked {
		return []*task{r.driver, r.timer, r.receiver, r.producer}
	}
	return []*task{r.driver, r.timer}
}

func newLog(l *bucketClient, c *machineClock) *ltxlog.Log {
	return &ltxlog.Log{Store: l, Name: databaseName, Clock: c}
}

func (r *runner) resetReplica() {
	r.replica = shipper.NewReplica(newLog(r.bucket, r.clock), shipper.Config{File: r.file, Lease: r, Poll: pollInterval,
		Inherited: r.db.FencedEpoch.Load(), NewID: func() string { return fmt.Sprintf("log-%x", r.w.rand.Uint32()) }})
}

func (r *runner) drive() {
	r.resetReplica()
	var wait time.Duration
	var err error
	for {
		event := r.observe()
		event.Wait, event.Err = wait, err
		var actions []database.Action
		r.state, actions = database.Step(r.state, event)
		for _, action := range actions {
			wait, err = r.perform(action)
		}
	}
}

func (r *runner) observe() database.Event {
	if r.state.Phase.Asleep() {
		r.driver.notified = false
	}
	e := database.Observe(r.control, r.db)
	e.ReplicaEpoch, e.Attempted, e.SealWanted = r.replica.LeadEpoch(), r.attempted, e.SealWanted || r.sealOverdue
	e.Spooled, e.Now = r.file.State().Spooled, r.clock.read()
	return e
}

// perform leaves out what the model lacks: parking, hints and group commit.
func (r *runner) perform(action database.Action) (wait time.Duration, err error) {
	switch action {
	case database.ResetReplica:
		r.resetReplica()
	case database.MarkUnflushed, database.MarkFlushed:
		r.unflushed = action == database.MarkUnflushed
	case database.Seal:
		r.sealOverdue = false
		err = r.file.Seal()
	case database.Replicate:
		wait, err = r.replicate()
	case database.PublishResult:
		r.attempted, r.refused = true, errors.Is(r.state.Round.Err, ltxlog.ErrUnrelated)
	case database.AnswerSync:
		r.db.Sync.Done.Store(r.state.Round.SyncTicket)
	case database.MarkEligible:
		if !r.eligible {
			r.lease.task.notify()
		}
		r.eligible = true
	case database.MarkIneligible:
		r.eligible = false
	case database.Sleep:
		r.clock.wait(r.state.Wait, true)
	}
	return wait, err
}

func (r *runner) replicate() (time.Duration, error) {
	before := r.file.state.Shipped.Next
	wait, err := r.replica.Step(context.Background(), r.state.Round.Sync)
	if err != nil {
		r.w.logf("%s: %v", r.driver.name, err)
	} else if r.replica.LeadEpoch() != 0 && r.file.state.Shipped.Next != before {
		r.control.Active.Store(true)
	}
	return wait, err
}

// runTimer seals on time, and now and then restarts the WAL.
func (r *runner) runTimer() {
	for {
		r.clock.wait(syncInterval, false)
		if r.db.FencedEpoch.Load() != 0 {
			r.file.seal()
			if r.file.state.Spooled > 0 {
				r.driver.notify()
			}
		}
		if f := r.file; f.tracker.MayEmptyWAL() && f.state.WALFrame > 0 && r.w.chance(0.1) {
			f.restartWAL()
			f.seal()
		}
	}
}

func (r *runner) Epoch() uint64 { return ack.UsableEpoch(r.control) }

func (r *runner) Follows() bool {
	lease := r.publishedLease
	return r.control.Epoch.Load() == 0 && lease.InstanceID != "" && lease.InstanceID != r.id && !lease.Released
}

func (r *runner) Yield(rejected uint64) {
	r.w.preempt()
	r.w.reach("yield")
	shm.Raise(&r.control.RejectedEpoch, rejected)
	r.lease.task.notify()
}

func (r *runner) Fenced(epoch, txid uint64) {
	r.w.reach("takeover")
	r.w.logf("%s: leads in epoch %d after TXID %d", r.id, epoch, txid)
}
