package node

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/sys/report"
)

// docs/operations.md defines the events.

const (
	// observeEvery is how often counters and lag are looked at.
	observeEvery = time.Second
	// repeatEvery bounds the events about something that keeps happening.
	repeatEvery = 10 * time.Second
)

func (n *node) event(level report.Level, name string, fields ...any) {
	if level == report.Warn || n.options.Admin.Verbose {
		report.Event(level, name, append([]any{"node", n.id}, fields...)...)
	}
}

// rise reports how far a counter has moved, at most once in repeatEvery.
type rise struct {
	told       uint64
	quietUntil time.Duration
}

func (r *rise) since(count uint64) (by uint64) {
	if count > r.told && now() >= r.quietUntil {
		by, r.told, r.quietUntil = count-r.told, count, now()+repeatEvery
	}
	return by
}

// logLease logs the events of the node as a whole.
func (r *leaseRunner) logLease(ctx context.Context) error {
	counts := &r.shared.Counts
	fenced := rise{told: counts.StreamsRejected.Load()}
	for {
		moved, view := r.moved.next(), r.view.Load()
		if lease := view.Lease; lease.Epoch != 0 && counts.LoggedEpoch.Swap(lease.Epoch) != lease.Epoch {
			r.event(report.Info, "epoch_changed", "epoch", lease.Epoch, "leader", lease.InstanceID)
		}
		if count := fenced.since(counts.StreamsRejected.Load()); count > 0 {
			r.event(report.Warn, "fencing_rejection", "source", "link", "epoch", view.Lease.Epoch, "count", count)
		}
		if !sleep(ctx, moved, observeEvery) {
			return nil
		}
	}
}

// rejected records that the log would not have this node's epoch.
func (r *runner) rejected() {
	r.NodeControl.Counts.Yields.Add(1)
	r.node.event(report.Warn, "fencing_rejection", "source", "log", "database", r.options.Name, "epoch", r.Epoch())
}

// observer logs the events of one database. It serves one goroutine.
type observer struct {
	*runner
	due                time.Duration
	notLeader, backlog rise
	overs              int // looks in a row that found the lag over its threshold
}

func (o *observer) observe() {
	if now() < o.due {
		return
	}
	o.due = now() + observeEvery
	n, name := o.node, o.options.Name
	if count := o.notLeader.since(o.Control.RefusedNotLeader.Load()); count > 0 {
		n.event(report.Info, "append_refused", "database", name, "reason", "not_leader", "count", count)
	}
	if count := o.backlog.since(o.Control.RefusedBacklog.Load()); count > 0 {
		n.event(report.Warn, "append_refused", "database", name, "reason", "backlog", "count", count)
	}

	o.mu.Lock()
	note := o.latest
	o.mu.Unlock()
	var lag time.Duration
	threshold := n.options.Admin.LagThreshold
	// lag decodes the lease's note, which hundreds of idle databases should not each second.
	if note.Tail > 0 || (now()-note.CurrentAt > threshold && !o.leading()) {
		if lag = o.lag(note); note.Quiet {
			o.due = now() + repeatEvery
		}
	}
	// One look is not enough: an idle leader that steps down seems stale until its first poll.
	const looks = 2
	if lag <= threshold {
		if o.overs >= looks {
			n.event(report.Info, "lag_recovered", "database", name)
		}
		o.overs = 0
	} else if o.overs++; o.overs == looks {
		n.event(report.Warn, "lag_exceeded", "database", name, "lag_ms", lag.Milliseconds(),
			"threshold_ms", threshold.Milliseconds(), "unshipped_bytes", note.TailBytes)
	}
}

// timeAck is deferred with the time at which a commit began to wait.
func (c *Conn) timeAck(began time.Duration) { c.Control.AckWaits.Add(now() - began) }
