package database

import (
	"cmp"
	"context"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
)

// driver does the I/O that Step asks for. It serves one goroutine.
type driver struct {
	db          *local.Database
	file        *capture.File
	idle        func() bool
	seals       *sealStatus
	replication replicaRunner
	results     *results
	flags       *flags

	state State
	wake  <-chan struct{} // taken before the round's requests were read
}

func (d *driver) run(ctx context.Context) {
	d.replication.reset()
	var wait time.Duration
	var err error
	for ctx.Err() == nil {
		event := d.observe()
		event.Wait, event.Err = wait, err
		var actions []Action
		d.state, actions = Step(d.state, event)
		for _, action := range actions {
			wait, err = d.perform(ctx, action)
		}
	}
}

func (d *driver) observe() Event {
	node := d.db.Node
	newRound := d.state.Phase.Asleep()
	if newRound {
		d.wake = node.Work.Next()
	}
	e := Observe(node.Control, d.db.Control)
	if newRound {
		e.Unpark = e.Unpark && !d.idle()
		e.Hinted = d.replication.pacer.TakeHint(local.Now())
	}
	e.ReplicaEpoch, e.Attempted = d.replication.replica.LeadEpoch(), d.results.status.Latest().Attempted
	e.SealWanted = e.SealWanted || d.seals.overdue.Load()
	// A follower that has just woken has no use for Spooled, and need not wait for the file's lock.
	if !newRound || e.FencedEpoch != 0 || e.Draining {
		e.Spooled = d.file.State().Spooled
	}
	e.Now = local.Now()
	return e
}

func (d *driver) perform(ctx context.Context, action Action) (wait time.Duration, err error) {
	node, round := d.db.Node, d.state.Round
	switch action {
	case Unpark:
		err = d.file.Wake()
		node.Progress.Notify()
	case ResetReplica:
		d.replication.reset()
	case MarkUnflushed, MarkFlushed:
		d.flags.setUnflushed(action == MarkUnflushed)
	case ClearPollNow:
		d.db.Control.PollNow.Store(false)
	case AwaitGroup:
		d.replication.group.await(ctx, d.db)
	case Seal:
		err = d.seals.seal()
	case Replicate:
		wait, err = d.replication.run(ctx, round.Sync) // a sync must find the true head, so it lists the log
		if err == nil && d.replication.replica.LeadEpoch() == 0 {
			d.seals.forgetError() // a follower's replica has sealed by itself
		}
	case Park:
		if d.idle() {
			err = d.file.Park()
		}
	case PublishResult:
		_, sealErr := d.seals.last()
		d.results.publish(cmp.Or(round.Err, sealErr))
	case AnswerSync:
		d.db.Control.Sync.Done.Store(round.SyncTicket)
	case MarkEligible, MarkIneligible:
		d.flags.setEligible(action == MarkEligible)
	case NotifyProgress:
		node.Progress.Notify()
	case Sleep:
		task.Sleep(ctx, d.wake, d.state.Wait)
	}
	return wait, err
}
