package status

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// docs/operations.md defines the events.

const (
	// checkEvery is how often counters and lag are looked at.
	checkEvery = time.Second
	// repeatEvery bounds the events about something that keeps happening.
	repeatEvery = 10 * time.Second
	// lagChecks is how many checks in a row must find the lag over its threshold. One is not
	// enough: an idle leader that steps down seems stale until its first poll.
	lagChecks = 2
)

// throttledCounter tells how far a counter has risen, at most once in repeatEvery.
type throttledCounter struct {
	logged     uint64
	quietUntil time.Duration
}

func (c *throttledCounter) takeIncrease(count uint64) (increase uint64) {
	if count > c.logged && local.Now() >= c.quietUntil {
		increase, c.logged, c.quietUntil = count-c.logged, count, local.Now()+repeatEvery
	}
	return increase
}

// LogNodeEvents logs the events of the node as a whole, until ctx ends.
func LogNodeEvents(ctx context.Context, node *local.Node, shared *lease.Shared) error {
	counts := &node.Control.Counts
	rejected := throttledCounter{logged: counts.StreamsRejected.Load()}
	for {
		changed, lease := shared.Changed.Next(), shared.View().Lease
		if lease.Epoch != 0 {
			logged := counts.LoggedEpoch.Swap(lease.Epoch)
			if logged != lease.Epoch {
				node.Event(report.Info, "epoch_changed", "epoch", lease.Epoch, "leader", lease.InstanceID)
			}
		}
		count := rejected.takeIncrease(counts.StreamsRejected.Load())
		if count > 0 {
			node.Event(report.Warn, "fencing_rejection", "source", "link", "epoch", lease.Epoch, "count", count)
		}
		if !task.Sleep(ctx, changed, checkEvery) {
			return nil
		}
	}
}

// DatabaseEvents logs the events of one database. It serves one goroutine.
type DatabaseEvents struct {
	db     *local.Database
	status *local.Publisher

	nextCheckAt        time.Duration
	notLeader, backlog throttledCounter // refused writes, by reason
	laggingChecks      int              // in a row
}

// NewDatabaseEvents returns the log of a database that this process runs.
func NewDatabaseEvents(db *local.Database, status *local.Publisher) *DatabaseEvents {
	return &DatabaseEvents{db: db, status: status}
}

// Log logs what has happened, unless it has looked within checkEvery.
func (e *DatabaseEvents) Log() {
	if local.Now() < e.nextCheckAt {
		return
	}
	e.nextCheckAt = local.Now() + checkEvery
	e.logRefusals(report.Info, "not_leader", e.notLeader.takeIncrease(e.db.Control.RefusedNotLeader.Load()))
	e.logRefusals(report.Warn, "backlog", e.backlog.takeIncrease(e.db.Control.RefusedBacklog.Load()))
	e.logLag()
}

func (e *DatabaseEvents) logRefusals(level report.Level, reason string, count uint64) {
	if count > 0 {
		e.db.Node.Event(level, "append_refused", "database", e.db.Options.Name, "reason", reason, "count", count)
	}
}

func (e *DatabaseEvents) logLag() {
	node, name, status := e.db.Node, e.db.Options.Name, e.status.Latest()
	threshold := node.Options.Admin.LagThreshold
	var lag time.Duration
	// Lag may decode the lease's status, which hundreds of idle databases should not do each second.
	if status.Spooled > 0 || (local.Now()-status.CurrentAt > threshold && !e.db.Leading()) {
		lag = e.db.Lag(status)
		if status.Quiet {
			e.nextCheckAt = local.Now() + repeatEvery
		}
	}
	if lag <= threshold {
		if e.laggingChecks >= lagChecks {
			node.Event(report.Info, "lag_recovered", "database", name)
		}
		e.laggingChecks = 0
		return
	}
	e.laggingChecks++
	if e.laggingChecks == lagChecks {
		node.Event(report.Warn, "lag_exceeded", "database", name, "lag_ms", lag.Milliseconds(),
			"threshold_ms", threshold.Milliseconds(), "unshipped_bytes", status.SpoolBytes)
	}
}
