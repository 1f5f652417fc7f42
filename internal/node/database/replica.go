package database

import (
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/hints"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/shipper"
)

// replicaRunner runs shipper.Replica for the driver, and decides when it runs next.
type replicaRunner struct {
	db     *local.Database
	log    *ltxlog.Log
	file   *capture.File
	lease  *leaseHandle
	status *local.Publisher
	pacer  *hints.Pacer

	replica *shipper.Replica
	group   groupCommit
}

// reset starts a new replica, which leads if the gate is open.
func (r *replicaRunner) reset() {
	r.replica = shipper.NewReplica(r.log, shipper.Config{File: boundedFile{r.file, r.db}, Lease: r.lease, Poll: r.db.Options.PollInterval,
		NewID: uuid.NewString, Inherited: r.db.Control.FencedEpoch.Load()})
}

// run steps the replica, and returns how long to wait before the next run. With thorough, a
// follower lists the log instead of trusting one GET.
func (r *replicaRunner) run(ctx context.Context, thorough bool) (time.Duration, error) {
	node := r.db.Node
	began, before := local.Now(), r.file.State().Shipped.Next
	wait, err := r.replica.Step(ctx, thorough)
	if err == nil && node.Control.Epoch.Load() == 0 && r.pacer.MissedBatches(r.file.State().Shipped.Next) {
		wait, err = r.replica.Step(ctx, true)
	}
	if err != nil {
		return wait, err
	}
	s, now := r.file.State(), local.Now()
	leading, advanced := r.replica.LeadEpoch() != 0, s.Shipped.Next != before
	switch {
	case leading && advanced:
		r.countShipped(now)
		r.group.released(r.db.Control, now-began)
	case advanced:
		r.pacer.Applied(now)
	}
	if !leading && s.Tracking == capture.PositionKnown && s.Spooled == 0 {
		r.db.Control.Following.Store(1)
	}
	quiet := r.pacer.UpdateQuiet(leading, now)
	r.status.Update(func(status *local.DatabaseStatus) { status.CurrentAt, status.Quiet = now, quiet })
	switch {
	case quiet:
		return hints.QuietPoll, nil
	case leading && s.Empty() && hints.ManyDatabases(node.Control):
		// Polling each empty database for an older leader's first batch would cost too much,
		// and this node's first commit would find that batch anyway.
		return shipper.Idle, nil
	case leading:
		return wait, nil
	}
	return wait - (now - began), nil // a follower polls at a steady rate
}

// countShipped tells the elector and the followers' hints that a batch has shipped.
func (r *replicaRunner) countShipped(now time.Duration) {
	node := r.db.Node
	node.Control.Active.Store(true)
	publishEarly := r.pacer.Shipped(now)
	if publishEarly {
		node.Election.Notify()
	}
}
