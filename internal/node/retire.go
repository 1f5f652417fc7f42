package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/prefork"
)

const (
	// departCheck is how often a stopping process looks at the node's other processes.
	departCheck = 5 * time.Millisecond
	// reloadWait is the longest that a server's old worker holds the lease for a new one.
	reloadWait = local.StopTimeout / 2
	// newWorkerAge is how long after its fork a worker may be part of a reload.
	newWorkerAge = 10 * time.Second
	// claimStopWait bounds the wait to finish and release a claim that is under way.
	claimStopWait = local.StopTimeout / 2
	// soloStopWait bounds a solo node's wait to mark its lease as stopped.
	soloStopWait = time.Second
)

// retire gives up the lease if this process is the last of the node. A node with unshipped
// commits keeps the lease, since it may yet restart. A solo node keeps it too, and marks it as
// stopped. With exiting, the process may be a worker that a reload is replacing.
func (n *node) retire(ctx context.Context, databases []*Database, exiting bool) error {
	// Stopping processes leave one at a time, so that the last knows that it is the last.
	pollUntil(ctx, n.Region.TryDepart)
	if exiting {
		n.awaitNewWorker(ctx)
	}
	if !n.Region.Alone() {
		return nil
	}
	// Other processes may have committed since this one flushed, and failed to flush.
	for _, d := range databases {
		if ctx.Err() == nil && d.Control.Durable.Load() < d.Control.Commits.Load() {
			if err := d.flush(ctx); err != nil && !errors.Is(err, ErrLost) {
				return fmt.Errorf("%s: %w", d.Path, err)
			}
		}
	}
	n.Retiring.Store(true)
	// The elector publishes that it is claiming before it looks at Retiring, so it either makes no
	// claim, or the status shows one.
	lease, leads := n.LeaseStatus(), n.Control.Epoch.Load() != 0
	wait := claimStopWait
	switch {
	case ctx.Err() != nil || (!leads && !lease.Held && lease.Prospect != election.Claiming):
		return nil
	case n.Options.Role == config.RoleSolo:
		wait = soloStopWait
	case leads:
		return n.abdicate(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	_ = n.abdicate(ctx) // no commit is at stake: after a failure a successor only waits longer
	return nil
}

// abdicate has the lease driver refuse commits, flush, and release the lease, and waits for that.
func (n *node) abdicate(ctx context.Context) error {
	ticket := n.RequestAbdication()
	err := n.Await(ctx, time.Second, func() (bool, error) { return n.Control.Abdicate.Done.Load() >= ticket, nil })
	if err != nil || n.Control.Epoch.Load() != 0 {
		return fmt.Errorf("abdicate: %w", local.TimedOut(n.LeaseStatus().Error))
	}
	return nil
}

// awaitNewWorker holds the lease through a reload, in which a server forks new workers and
// stops the old ones before the new have opened the database. It returns when a new worker has
// joined the node, or all have ended. It leaves half of ctx's time for the abdication.
func (n *node) awaitNewWorker(ctx context.Context) {
	if !n.Region.Alone() || n.Control.Epoch.Load() == 0 {
		return
	}
	wait := reloadWait
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	workers := prefork.WorkersSince(max(n.joinedAt, local.Now()-newWorkerAge))
	pollUntil(ctx, func() bool { return !n.Region.Alone() || !slices.ContainsFunc(workers, prefork.Worker.Running) })
}

// pollUntil returns when done reports true, or ctx ends.
func pollUntil(ctx context.Context, done func() bool) {
	for !done() && (clock.System{}).Sleep(ctx, departCheck) == nil {
	}
}
