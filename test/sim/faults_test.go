package sim

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/election"
)

// fault is something that happens to a running node, or to its lease.
type fault struct {
	name   string
	inject func(*world, *node)
}

// gracefulFaults may lose no commit at all.
var gracefulFaults = []fault{
	{"resignation", func(_ *world, n *node) { n.requestAbdication() }},
	{"graceful stop", func(_ *world, n *node) { n.lease.retire() }},
	{"handover", func(w *world, _ *node) { w.promote(pick(&w.scheduler, w.nodes...), false) }},
	{"rollback", func(w *world, _ *node) { w.spawn("rollback", nil, w.rollBack) }},
	{"sync", func(_ *world, n *node) { n.requestSync() }},
	{"restore", func(w *world, _ *node) { w.spawn("restore", nil, func() { _, _ = w.restore() }) }},
}

// harshFaults may lose unacknowledged commits, but never open two gates at once.
var harshFaults = []fault{
	{"crash", (*world).takeDown},
	{"crash of one process", func(_ *world, n *node) {
		n.kill()
		n.start()
	}},
	{"reopen", func(_ *world, n *node) { n.reopen() }},
	{"power loss", func(w *world, n *node) {
		w.takeDown(n)
		n.disk.losePower(&w.scheduler)
		n.clock = w.newClock()
	}},
	{"disk lost", (*world).loseDisk},
	{"file swapped", (*world).swapFile},
	{"pause", func(w *world, n *node) { n.pausedUntil = max(n.pausedUntil, w.now+w.outage()) }},
	{"partition", func(w *world, n *node) { n.bucket.dropRequestsUntil = w.now + w.outage() }},
	{"one-way partition", func(w *world, n *node) { n.bucket.dropRepliesUntil = w.now + w.outage() }},
	{"wall clock skew", func(w *world, n *node) { n.clock.skew = w.between(-48*time.Hour, 48*time.Hour) }},
}

// splitBrainFaults can open two gates, which leaves safety to the log alone.
var splitBrainFaults = []fault{
	{"clock step", func(w *world, n *node) { n.setClock(w.between(-2*leaseTTL, 2*leaseTTL), n.clock.permille) }},
	{"clock rate", func(w *world, n *node) { n.setClock(0, pick[time.Duration](&w.scheduler, 100, 500, 2000, 4000)) }},
	{"clock frozen", func(_ *world, n *node) { n.setClock(0, 0) }},
	{"store's clock wrong", func(w *world, _ *node) { w.storeSkew = w.between(0, 4*leaseTTL) }},
	{"lease deleted", func(w *world, _ *node) {
		w.waived = true
		w.bucket.remove(leaseKey)
	}},
	{"forced promotion", func(w *world, _ *node) { w.promote(pick(&w.scheduler, w.nodes...), true) }},
}

func (w *world) outage() time.Duration {
	return w.between(0, pick(&w.scheduler, 100*time.Millisecond, leaseTTL, 3*leaseTTL))
}

// injectFault lands one of the seed's faults, on a leader more often than not.
func (w *world) injectFault() {
	victim := pick(&w.scheduler, w.nodes...)
	for _, n := range w.nodes {
		if n.control.Epoch.Load() != 0 && w.chance(0.5) {
			victim = n
		}
	}
	if f := pick(&w.scheduler, w.faults...); victim.up() {
		w.reach(f.name)
		w.logf("FAULT %s: %s", victim.id, f.name)
		f.inject(w, victim)
	}
}

// takeDown ends the node's processes, and starts it again later.
func (w *world) takeDown(n *node) {
	w.logf("%s: is down", n.id)
	n.crash()
	w.after(w.outage(), func() { n.start() })
}

func (w *world) loseDisk(n *node) {
	w.takeDown(n)
	n.disk.lost = true
	n.disk = w.newDisk(nil)
}

// preempt may pause the running goroutine of a node, while its others run on.
func (w *world) preempt() {
	if t := w.running; t != nil && t.pausedUntil != nil && w.chance(w.preemptions) {
		d := w.outage()
		w.reach("goroutine paused")
		w.logf("FAULT %s: paused for %s", t.name, d)
		t.suspend(d)
	}
}

func (w *world) promote(n *node, force bool) {
	w.waived = w.waived || force
	w.spawn("operator", nil, func() {
		_, err := election.RequestHandover(context.Background(), &bucketClient{w: w}, n.id, force)
		w.logf("operator: promotes %s, force %t: %v", n.id, force, err)
		if n.up() {
			n.control.ReadLease.Asked.Add(1)
			n.lease.task.notify()
		}
	})
}
