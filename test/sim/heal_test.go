package sim

import (
	"fmt"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

const (
	// healLimit covers the longest outage, a follower's minute between listings,
	// and the longest backoff.
	healLimit = 2 * time.Minute
	healCheck = 500 * time.Millisecond
)

// heal ends the faults. Pauses, restarts and late requests run their course.
func (w *world) heal() {
	w.logf("HEAL")
	w.healed, w.conditions, w.storeSkew = true, noFaults, 0
	for _, n := range w.nodes {
		n.bucket.dropRequestsUntil, n.bucket.dropRepliesUntil, n.bucket.dropBatchesUntil = 0, 0, 0
		clear(n.cutUntil)
		n.setClock(0, w.normalRate())
	}
	w.spawn("progress check", nil, w.demandProgress)
}

func (w *world) demandProgress() {
	limit, firstNew := w.now+healLimit, len(w.commits)
	// Waiting for an idle follower to notice a pruned log is slow, so most seeds ask it to look.
	prompt := w.chance(0.9)
	for {
		w.running.suspend(healCheck)
		w.operate()
		lacking := w.lacksLeader(firstNew)
		if lacking != "" {
			for _, n := range w.nodes {
				n.commit(true)
			}
		} else {
			lacking = w.lacksAgreement(prompt)
		}
		if lacking == "" {
			break
		}
		if w.now > limit {
			w.fail(progress, "%s after the faults ended, %s", healLimit, lacking)
			return
		}
	}
	w.checkOutcome()
	w.done = true
}

// operate does the things that walrust leaves to a person, and says so.
func (w *world) operate() {
	for _, n := range w.nodes {
		if !n.up() {
			continue
		}
		if n.runner.refused && n.runner.file.state.Tracking == capture.Foreign {
			w.reach("unrelated file moved away")
			w.after(0, func() {
				if n.up() {
					rescue(n.disk.current().content)
					n.disk.wal, n.disk.cache = []version{{}}, nil
					n.reopen()
				}
			})
		}
		lost := func(m quorum.Member) bool { return w.nodeNamed(m.ID).member().Key != m.Key }
		if n.lease.tooFew && n.lease.view.Held != 0 && w.lease.Count(lost) > 0 && !w.lease.Waived {
			w.reach("lost members given up")
			w.promote(n, true)
			return
		}
		if l := w.lease; l.Solo && !l.Released && w.sessions[l.SessionID].lost && n.role != config.RoleFollower {
			w.reach("lost solo leader replaced")
			w.splitBrainAllowed = true
			w.promote(n, true)
			return
		}
	}
}

// lacksLeader says why the lease, the gate and the log do not yet agree on a leader
// that has shipped a new commit.
func (w *world) lacksLeader(firstNew int) string {
	gates := 0
	for _, n := range w.nodes {
		if gate := n.gate(); gate != 0 && (gate != w.lease.Epoch || gate != w.head().Epoch) {
			return fmt.Sprintf("%s leads in epoch %d, with the lease at %d and the log at %d", n.id, gate, w.lease.Epoch, w.head().Epoch)
		} else if gate != 0 {
			gates++
		}
	}
	_, noLease := w.bucket.get(leaseKey)
	newest := w.content(w.head().Checksum)
	switch {
	case gates != 1:
		return fmt.Sprintf("%d gates are open", gates)
	case noLease != nil || w.lease.Released:
		return "the leader has no lease"
	case w.lease.Successor != "":
		return "the leader has not handed over to " + w.lease.Successor
	case newest == nil || newest.id <= firstNew || !newest.acked:
		return "no new commit is durable"
	}
	return ""
}

func (w *world) lacksAgreement(prompt bool) (lacking string) {
	if w.inFlight > len(w.nodes) {
		lacking = "requests are still under way"
	}
	for _, n := range w.nodes {
		if !n.up() {
			lacking = n.id + " is down"
		} else if f := n.runner.file; f.state.Tracking != capture.PositionKnown || f.state.Shipped != w.head() || !f.allSealed() || f.state.Ahead.Epoch != 0 {
			lacking = n.id + " is not at the head of the log"
			if prompt {
				n.requestSync()
			}
		}
	}
	return lacking
}

func (w *world) checkOutcome() {
	restored, err := w.restore()
	if err != nil {
		w.fail(progress, "restore: %v", err)
	}
	for _, n := range w.nodes {
		if content := n.disk.current().content; content != restored {
			w.fail(samePosition, "%s ends with %s, and a restore with %s", n.id, content, restored)
		}
	}
	for _, c := range w.commits {
		if c.acked && !restored.holds(c) && (c.logged || !w.waived) {
			w.fail(ackedIsKept, "a restore lacks %s", c)
		}
		// A commit with no parent may be a file that lost the race to begin the log.
		if w.gracefulOnly && !c.logged && !c.offered && (c.parent != nil || !c.rescued) {
			w.fail(graceful, "%s was lost, though every step down was graceful", c)
		}
	}
}
