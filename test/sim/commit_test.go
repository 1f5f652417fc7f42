package sim

import (
	"math"
	"time"

	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// waiter is a commit whose outcome the real ack.Wait has yet to decide.
type waiter struct {
	ack.Wait
	commit *commit
	epoch  uint64 // in which it was made
}

// gate returns the epoch in which a commit may pass, as wr_gate in cext/gate.c does.
func (n *node) gate() uint64 {
	if n.control.Draining.Load() != 0 {
		return 0
	}
	return ack.LeadingEpoch(n.control, n.db, n.clock.read)
}

// commit runs a transaction if the gate lets it. With wait, the commit waits for the node's
// need or the bucket, as with durability=quorum or bucket.
func (n *node) commit(wait bool) *commit {
	w, epoch := n.w, n.gate()
	if !n.up() || n.pausedUntil > w.now || epoch == 0 {
		return nil
	}
	c := w.newCommit(n.disk.current().content)
	n.disk.write(c)
	serial := n.db.Commits.Add(1)
	w.logf("%s: commits %s on %s", n.id, c, c.parent)
	await := func(need quorum.Need, askBucketAt time.Duration) {
		n.waiting = append(n.waiting, waiter{commit: c, epoch: epoch,
			Wait: ack.Wait{Serial: serial, Rewinds: n.db.Rewinds.Load(), Need: need, AskBucketAt: askBucketAt}})
	}
	// Every commit counts as acknowledged once a durable reader may see it, which takes one follower at most.
	await(1, math.MaxInt64)
	if w.linked {
		n.runner.producer.notify()
	}
	if wait {
		var need quorum.Need
		var delay time.Duration
		if len(n.needs) > 0 {
			// The delay is far longer than the product's, so that faults find commits that only members hold.
			need, delay = n.needs[0], w.between(0, time.Second)
		}
		await(need, w.now+delay)
		w.after(delay, n.stepWaiters)
	}
	return c
}

// stepWaiters is what the waiting commits do when the node notifies them of progress.
func (n *node) stepWaiters() {
	still := n.waiting[:0]
	for _, waiter := range n.waiting {
		var askBucket bool
		waiter.Wait, askBucket = waiter.Step(waiter.Observe(n.control, n.db, n.w.now))
		if askBucket {
			waiter.RequestShip(n.db)
			n.runner.driver.notify()
		}
		switch waiter.Phase {
		case ack.Durable:
			n.w.acknowledged(n, waiter.commit)
		case ack.Safe:
			n.w.acknowledgedByMembers(n, waiter.commit, waiter.epoch)
		case ack.Unknown:
			n.w.reach("outcome unknown")
		default:
			still = append(still, waiter)
		}
	}
	n.waiting = still
}
