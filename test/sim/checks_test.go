package sim

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
)

// check names a promise.
type check string

const (
	oneHistory     check = "one history"
	deposed        check = "deposed leader"
	ackedIsKept    check = "acknowledged commit"
	nothingDropped check = "silent loss"
	samePosition   check = "same position"
	oneGate        check = "one gate"
	ownTail        check = "own tail"
	ownLease       check = "own lease"
	graceful       check = "graceful loss"
	progress       check = "progress"
	noPanic        check = "panic"
)

// entry is a batch of the log's history: the first that its key ever held. What
// lands later on a key that retention has freed is a stray. Nothing can keep
// strays out of the bucket, so the checks are that nobody believes one.
type entry struct {
	batch.Info
	author *disk
}

// head is the position after the history.
func (w *world) head() batch.Position {
	if len(w.history) == 0 {
		return batch.Position{}
	}
	return w.history[len(w.history)-1].Position()
}

// servePut serves a PUT, and judges what it did.
func (w *world) servePut(author *disk, key string, data []byte, cond store.Condition) (string, error) {
	old, absent := w.bucket.get(key)
	etag, err := w.bucket.put(key, data, cond)
	switch {
	case err != nil:
	case strings.HasPrefix(key, "epochs/"):
		w.checkClaim(author, data)
	case key == leaseKey:
		w.leaseWritten(old.data, data)
	case !strings.HasSuffix(key, ".ltx") || len(data) == 0:
	case !strings.HasPrefix(key, batchDir):
		info, _ := batch.Peek(data, data)
		w.checkPosition(key, info.Position())
	case absent == nil && !bytes.Equal(old.data, data):
		w.fail(oneHistory, "%s was overwritten", shortKey(key))
	case batchOf(key) < w.head().Next:
		if info, _ := batch.Peek(data, data); info.Post != w.history[batchOf(key)].Post {
			w.reach("stray batch")
		}
	default:
		w.extend(author, key, data)
	}
	return etag, err
}

func (w *world) extend(author *disk, key string, data []byte) {
	info, err := batch.Peek(data, data)
	head, content := w.head(), w.content(info.Post)
	w.logf("log: batch %d of epoch %d holds %s", info.First, info.Epoch, content)
	switch {
	case err != nil || info.First != batchOf(key):
		w.fail(oneHistory, "%s holds batch %d: %v", key, info.First, err)
	case info.Epoch < max(head.Epoch, w.opened):
		w.fail(deposed, "epoch %d added batch %d after epoch %d took over", info.Epoch, info.First, max(head.Epoch, w.opened))
	case head.Accepts(info.Header) != nil:
		w.fail(oneHistory, "%v", head.Accepts(info.Header))
	case !content.holds(w.content(head.Checksum)):
		w.fail(oneHistory, "batch %d holds %s, which undoes %s", info.First, content, w.content(head.Checksum))
	case head.Next > 0 && info.Epoch == head.Epoch && author != w.history[head.Next-1].author:
		w.fail(oneHistory, "two nodes wrote in epoch %d", info.Epoch)
	}
	if salt, frame := batch.NoWAL(); info.WALSalt == salt && info.WALFrame == frame {
		w.reach("tail recovered")
	}
	w.history = append(w.history, entry{info, author})
	for c := content; c != nil && !c.logged; c = c.parent {
		c.logged = true
	}
	w.maybeRetain()
}

// gateSet deposes every earlier epoch. An empty database is the exception: it has
// no batch to fence with, so whoever commits first begins the log.
func (w *world) gateSet(n *node) {
	w.logf("%s: gate %d", n.id, n.db.FencedEpoch.Load())
	if n.disk.current().content != nil && len(w.history) > 0 && n.runner.file.state.Sealed.Next > 0 {
		w.opened = max(w.opened, n.db.FencedEpoch.Load())
		w.checkSafeCommits()
	}
}

func (w *world) acknowledgedByMembers(n *node, c *commit, epoch uint64) {
	c.acked, c.epoch = true, epoch
	w.reach("acknowledged by members")
	w.logf("%s: acknowledges %s by members", n.id, c)
	w.safeCommits = append(w.safeCommits, c)
	w.checkSafeCommits()
}

// checkSafeCommits requires the log to hold what members acknowledged before the latest epoch to lead.
func (w *world) checkSafeCommits() {
	w.safeCommits = slices.DeleteFunc(w.safeCommits, func(c *commit) bool { return c.logged })
	if len(w.safeCommits) > 0 && w.safeCommits[0].epoch < w.opened && !w.waived {
		w.fail(ackedIsKept, "epoch %d leads without %s, which members acknowledged", w.opened, w.safeCommits[0])
	}
}

func (w *world) acknowledged(n *node, c *commit) {
	c.acked = true
	w.logf("%s: acknowledges %s", n.id, c)
	if !c.logged {
		w.fail(ackedIsKept, "%s called %s durable, and the log does not hold it", n.id, c)
	}
}

func (w *world) checkNothingDropped(n *node, old, next *commit) {
	for c := old; c != nil && !c.logged; c = c.parent {
		if !c.rescued && !next.holds(c) {
			w.fail(nothingDropped, "%s left the file of %s, and is neither in the log nor rescued", c, n.id)
		}
	}
}

// checkRescueIsNeeded holds a node to shipping its tail while nobody has led since.
func (w *world) checkRescueIsNeeded(f *file) {
	head := w.head()
	if f.state.Tracking == capture.PositionKnown && f.state.Spooled > 0 && f.state.Shipped == head && w.history[head.Next-1].author == f.disk {
		w.fail(ownTail, "%s gives up %s, though it wrote the head of the log", f.n.id, f.current().content)
	}
}

func (w *world) leaseWritten(old, data []byte) {
	before := w.lease
	if old == nil {
		before = election.Lease{}
	}
	w.lease, w.leaseWrittenAt = election.Lease{}, w.now
	if err := json.Unmarshal(data, &w.lease); err != nil {
		w.fail(noPanic, "the lease is not JSON: %v", err)
	}
	w.logf("lease: %s, session %s, epoch %d, released %t, successor %q, members %v",
		w.lease.InstanceID, w.lease.SessionID, w.lease.Epoch, w.lease.Released, w.lease.Successor, w.lease.MemberSet)
	if w.lease.Stopped {
		w.reach("solo lease stopped")
	}
	if w.lease.SessionID != before.SessionID {
		w.replaced[w.lease.SessionID] = before.SessionID
	}
}

// checkClaim holds a node to reclaiming its own lease without waiting it out.
func (w *world) checkClaim(author *disk, data []byte) {
	var record election.Epoch
	if err := json.Unmarshal(data, &record); err != nil {
		w.fail(noPanic, "an epoch's record is not JSON: %v", err)
	}
	w.reach("claim: " + record.Reason)
	if previous := w.replaced[record.SessionID]; record.Reason == "expired" && w.sessions[previous] == author {
		w.fail(ownLease, "%s waited for its own session %s to expire", record.InstanceID, previous)
	}
}

// checkNodes runs after every event.
func (w *world) checkNodes() {
	var open *node
	for _, n := range w.nodes {
		if !n.up() {
			continue
		}
		if f := n.runner.file; f.state.Tracking == capture.PositionKnown {
			w.checkPosition(n.id, f.state.Shipped)
			if f.allSealed() && f.state.Shipped.Next > 0 && f.current().content.checksum() != f.sum() {
				w.fail(samePosition, "%s holds %s, which is not what its position says", n.id, f.current().content)
			}
		}
		if n.gate() == 0 {
			continue
		}
		if open != nil && !w.splitBrainAllowed {
			w.fail(oneGate, "%s and %s both take commits", open.id, n.id)
		} else if open != nil {
			w.reach("two gates open")
		}
		open = n
	}
}

func (w *world) checkPosition(who string, at batch.Position) {
	switch {
	case at.Next == 0:
	case int(at.Next) > len(w.history):
		w.fail(samePosition, "%s is past batch %d, which the log has not reached", who, at.Next-1)
	case w.history[at.Next-1].Post != at.Checksum:
		w.fail(samePosition, "after batch %d, %s has %s and the log has %s",
			at.Next-1, who, w.content(at.Checksum), w.content(w.history[at.Next-1].Post))
	}
}
