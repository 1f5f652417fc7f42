package node

import (
	"context"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/prefork"
)

const (
	// departCheck is how often a stopping process looks at the others.
	departCheck = 5 * time.Millisecond
	// reloadWait is the longest that a server's old worker holds the lease for a new one.
	reloadWait = stopTimeout / 2
	// newWorkerAge is how long after its fork a worker may be part of a reload.
	newWorkerAge = 10 * time.Second
)

// pollUntil returns when done reports true, or ctx ends.
func pollUntil(ctx context.Context, done func() bool) {
	for !done() && (clock.System{}).Sleep(ctx, departCheck) == nil {
	}
}

// awaitDeparture waits until the node's other stopping processes have left, so that
// only those which stay can be taken for a reason to keep the lease.
func (n *node) awaitDeparture(ctx context.Context) { pollUntil(ctx, n.board.TryDepart) }

// awaitNewWorker holds the lease through a reload, in which a server forks new workers
// and stops the old ones before the new have opened the database. It returns when one has
// joined the node, or all have ended. It leaves half of ctx's time for the abdication.
func (n *node) awaitNewWorker(ctx context.Context) {
	if !n.board.Alone() || n.board.Control.Epoch.Load() == 0 {
		return
	}
	wait := reloadWait
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	workers := prefork.WorkersSince(max(n.joinedAt, now()-newWorkerAge))
	pollUntil(ctx, func() bool { return !n.board.Alone() || !slices.ContainsFunc(workers, prefork.Worker.Running) })
}
