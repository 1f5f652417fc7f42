package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file carries the real tail.Sender and tail.Receiver between nodes, as package streaming does.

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
		w.reach("link message late")
		delay = w.between(0, 2*leaseTTL)
	}
	if w.now < n.cutUntil[to] || w.chance(w.linkFaults) {
		w.reach("link message lost")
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
	t.suspend(300 * time.Millisecond)
	waiting = false
	return err
}

const streamPoll = 40 * time.Millisecond

// follow keeps a stream open to whichever node the lease last named.
func (r *runner) follow() {
	for {
		if source := r.w.nodeNamed(r.lease.view.Lease.InstanceID); source != nil && source != r.node && r.control.Epoch.Load() == 0 {
			r.receive(source)
		}
		r.clock.wait(5*streamPoll, false)
	}
}

func (r *runner) receive(source *node) {
	receiver, holdings := tail.NewReceiver(r.file.records, r.disk.tails)
	var sender *tail.Sender
	var serving *runner
	var acknowledged tail.Progress
	self := r.member()
	for r.control.Epoch.Load() == 0 && r.lease.view.Lease.InstanceID == source.id {
		var status tail.Status
		var records [][]byte
		err := r.call(source, func() error {
			source.lease.lastHeard[self] = r.w.now
			if (serving != nil && serving != source.runner) || source.db.FencedEpoch.Load() == 0 {
				return errPeer
			}
			serving = source.runner
			serving.file.tracker.SetStreaming(true)
			members := source.lease.view.Lease.MemberSet
			status = tail.Status{Epoch: source.db.FencedEpoch.Load(), ShippedNext: serving.file.state.Shipped.Next, WantAcks: members.Acks > 0}
			if sender == nil {
				sender = tail.NewSender(serving.file.records, holdings, status)
			}
			for range pick(&r.w.scheduler, 1, 100) {
				if record, _ := sender.Next(status); record != nil {
					records = append(records, record)
				}
			}
			return nil
		})
		if err == nil {
			err = receiver.ReceiveStatus(status)
		}
		for _, record := range records {
			if err == nil {
				err = receiver.ReceiveRecord(record)
			}
		}
		at, _ := receiver.Received()
		if err == nil && status.WantAcks && at != acknowledged {
			acknowledged, err = receiver.Acknowledge()
			if err == nil {
				r.send(source, func() { serving.countAck(self.Key, at) })
			}
		}
		if errors.Is(err, tail.ErrDeposed) {
			r.w.reach("stream refused")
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

// produce cuts records, and is the leader's own acknowledgement.
func (r *runner) produce() {
	var acknowledged tail.Progress
	for {
		r.producer.notified = false
		if r.db.FencedEpoch.Load() != 0 && r.file.streamCommits() {
			r.sealOverdue = true
			r.driver.notify()
		}
		if last := r.file.records.Last(); last.Epoch == r.db.FencedEpoch.Load() && last != acknowledged {
			if synced, err := tail.Acknowledge(r.file.records, r.disk.tails, last); err == nil {
				acknowledged = synced
				r.countAck(r.member().Key, synced)
			}
		}
		r.clock.wait(syncInterval/2, true)
	}
}

// countAck gives a member's acknowledgement to the real tracker, unless r's process has died meanwhile.
func (r *runner) countAck(member quorum.Key, synced tail.Progress) {
	if r.runner != r {
		return
	}
	moved := r.acks.Acknowledge(member, synced)
	if moved.Counters {
		r.stepWaiters()
	}
}

// linkFaultKinds occur only where there is a link.
var linkFaultKinds = []fault{
	{"link cut one way", func(w *world, n *node) { n.cutUntil[pick(&w.scheduler, w.nodes...)] = w.now + w.outage() }},
	{"link cut", func(w *world, n *node) {
		until := w.now + w.outage()
		for _, other := range w.nodes {
			n.cutUntil[other], other.cutUntil[n] = until, until
		}
	}},
	{"batches held back", func(w *world, n *node) { n.bucket.dropBatchesUntil = w.now + w.outage() }},
	{"need changed", func(w *world, n *node) {
		n.needs = []quorum.Need{pick(&w.scheduler, quorum.Majority, quorum.All, 1, 2)}
	}},
	{"disk lost with the bucket behind", func(w *world, n *node) {
		n.bucket.dropBatchesUntil = w.now + 2*leaseTTL
		w.after(w.between(time.Second, 3*time.Second), func() {
			if n.up() && !w.healed {
				w.loseDisk(n)
			}
		})
	}},
	{"leader and successor die", func(w *world, n *node) {
		w.takeDown(n)
		w.dyingLeaders++
	}},
}
