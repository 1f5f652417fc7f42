package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file carries the real streams between nodes, as package node does.

func (n *node) member() quorum.Member {
	return quorum.Member{Key: quorum.Key{ID: n.id, Disk: fmt.Sprint(n.disk.number)}, Zone: n.zone, Endpoint: quorum.Endpoint{Address: n.id}}
}

func (w *world) nodeNamed(id string) *node {
	for _, n := range w.nodes {
		if n.id == id {
			return n
		}
	}
	return nil
}

var errPeer = errors.New("the peer did not answer")

// send runs deliver on another node, unless the message is lost.
func (n *node) send(to *node, deliver func()) {
	w := n.w
	delay := w.between(0, w.linkLatency)
	if w.chance(w.linkFaults) {
		w.note("link message late")
		delay = w.between(0, 2*leaseTTL)
	}
	if w.now < n.cutUntil[to] || w.chance(w.linkFaults) {
		w.note("link message lost")
		return
	}
	w.after(max(delay, to.pausedUntil-w.now), func() {
		if to.up() && to.pausedUntil <= w.now {
			deliver()
		}
	})
}

// call is a request and its answer. The request may be served after the caller has given up.
func (n *node) call(to *node, serve func() error) error {
	t, err, waiting := n.w.running, errPeer, true
	n.send(to, func() {
		result := serve()
		to.send(n, func() {
			if waiting {
				err = result
				t.resumeIn(0)
			}
		})
	})
	t.park(300 * time.Millisecond)
	waiting = false
	return err
}

const streamPoll = 40 * time.Millisecond

// follow keeps a stream open to whichever node the lease last named.
func (r *runner) follow() {
	for {
		if source := r.w.nodeNamed(r.elector.view.Lease.InstanceID); source != nil && source != r.node && r.lease.epoch == 0 {
			r.receive(source)
		}
		r.clock.wait(5*streamPoll, false)
	}
}

func (r *runner) receive(source *node) {
	intake, ask := tail.NewReceiver(r.file.records, r.disk.shelf)
	var feed *tail.Sender
	var serving *runner
	var acknowledged tail.Progress
	self := r.member()
	for r.lease.epoch == 0 && r.elector.view.Lease.InstanceID == source.id {
		var status tail.Status
		var records [][]byte
		err := r.call(source, func() error {
			source.elector.present[self] = r.w.now
			if (serving != nil && serving != source.runner) || source.db.Gate.Load() == 0 {
				return errPeer
			}
			serving = source.runner
			serving.file.tracker.SetStreaming(true)
			roster := source.elector.view.Lease.MemberSet
			status = tail.Status{Epoch: source.db.Gate.Load(), ShippedNext: serving.file.state.Shipped.Next, Sync: roster.Acks > 0}
			if feed == nil {
				feed = tail.NewSender(serving.file.records, ask, status)
			}
			for range pick(&r.w.scheduler, 1, 100) {
				if record, _ := feed.Next(status); record != nil {
					records = append(records, record)
				}
			}
			return nil
		})
		if err == nil {
			err = intake.ReceiveStatus(status)
		}
		for _, record := range records {
			if err == nil {
				err = intake.ReceiveRecord(record)
			}
		}
		at, _ := intake.Received()
		if err == nil && status.Sync && at != acknowledged {
			if acknowledged, err = intake.Acknowledge(); err == nil {
				r.send(source, func() { serving.tally(self.Key, at) })
			}
		}
		if errors.Is(err, tail.ErrDeposed) {
			r.w.note("stream refused")
		}
		if err != nil {
			return
		}
		for r.file.applyNextRecord(at.Offset, status.Safe) {
		}
		r.file.tracker.PassShipped(status.Epoch, status.ShippedNext)
		r.clock.wait(streamPoll, false)
	}
}

// pump cuts pieces, and is the leader's own acknowledgement.
func (r *runner) pump() {
	for {
		r.pumper.rung = false
		if r.db.Gate.Load() != 0 && !r.file.streamCommits() {
			r.overdue = true
			r.task.ring()
		}
		if last := r.file.records.Last(); last.Epoch == r.db.Gate.Load() && last != r.vouched[r.member().Key] {
			if at, err := tail.Acknowledge(r.file.records, r.disk.shelf, last); err == nil {
				r.tally(r.member().Key, at)
			}
		}
		r.clock.wait(syncInterval/2, true)
	}
}

func (r *runner) tally(key quorum.Key, at tail.Progress) {
	if r.runner != r {
		return
	}
	if at.Compare(r.vouched[key].Offset) > 0 {
		r.vouched[key] = at
	}
	if roster := r.lease.roster; r.lease.counting != 0 && roster.Version == r.lease.counting && roster.Since == r.db.Gate.Load() {
		r.db.Safe.Store(max(r.db.Safe.Load(), roster.Levels(r.vouched)[1].Serial))
		r.acknowledge()
	}
}

// linkFaultKinds strike only where there is a link.
var linkFaultKinds = []fault{
	{"link cut one way", func(w *world, n *node) { n.cutUntil[pick(&w.scheduler, w.nodes...)] = w.now + w.outage() }},
	{"link cut", func(w *world, n *node) {
		until := w.now + w.outage()
		for _, other := range w.nodes {
			n.cutUntil[other], other.cutUntil[n] = until, until
		}
	}},
	{"batches held back", func(w *world, n *node) { n.link.batchesMuteUntil = w.now + w.outage() }},
	{"need changed", func(w *world, n *node) {
		n.needs = []quorum.Need{pick(&w.scheduler, quorum.Majority, quorum.All, 1, 2)}
	}},
	{"disk lost with the bucket behind", func(w *world, n *node) {
		n.link.batchesMuteUntil = w.now + 2*leaseTTL
		w.after(w.between(time.Second, 3*time.Second), func() {
			if n.up() && !w.healed {
				w.loseDisk(n)
			}
		})
	}},
	{"leader and successor die", func(w *world, n *node) {
		w.takeDown(n)
		w.doomed++
	}},
}
