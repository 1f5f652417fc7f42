package sim

import (
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// The product's defaults.
const (
	leaseTTL      = 5 * time.Second
	renewInterval = 2 * time.Second
	pollInterval  = time.Second
	syncInterval  = time.Second
	stopTimeout   = 10 * time.Second
)

// node is a machine with one database.
type node struct {
	w           *world
	id          string
	role        config.Role
	clock       *machineClock
	link        *link
	disk        *disk
	pausedUntil time.Duration

	zone     string
	needs    []quorum.Need
	cutUntil map[*node]time.Duration // its messages to these are lost

	lease         leaseBoard
	db            *shm.Database
	sync, overdue bool
	waiting       []waiter
	// Both are nil while the node is down.
	elector *leaseRunner
	runner  *runner
}

// leaseBoard and databaseBoard stand for those of package board.
type leaseBoard struct {
	epoch, floor                        uint64
	deadline                            time.Duration
	draining, active, abdicate, recheck bool
	counting                            uint64
	roster                              quorum.MemberSet
}

// waiter is a commit that has yet to hear its fate.
type waiter struct {
	commit *commit
	serial uint64
}

func (n *node) up() bool { return n.runner != nil }

// gate is wr_gate of cext/gate.c.
func (n *node) gate() uint64 {
	if n.lease.draining || n.db.Gate.Load() == 0 || n.db.Gate.Load() != n.lease.epoch || n.clock.read() >= n.lease.deadline {
		return 0
	}
	return n.db.Gate.Load()
}

// commit runs a transaction if the gate lets it. With wait it asks for the bucket
// as durability=bucket does. Without, it still counts as acknowledged once the
// board calls it durable, since a durable reader may then see it.
func (n *node) commit(wait bool) *commit {
	if !n.up() || n.pausedUntil > n.w.now || n.gate() == 0 {
		return nil
	}
	c := n.w.newCommit(n.disk.current().content)
	n.disk.write(c)
	n.db.Commits.Add(1)
	n.waiting = append(n.waiting, waiter{c, n.db.Commits.Load()})
	n.w.logf("%s: commits %s on %s", n.id, c, c.parent)
	r, serial := n.runner, n.db.Commits.Load()
	askBucket := func() {
		if n.runner == r && !c.acked {
			n.db.WantedDurable.Store(max(n.db.WantedDurable.Load(), serial))
			r.task.ring()
		}
	}
	if n.w.linked {
		r.pumper.ring()
	}
	if wait && n.w.linked {
		n.w.after(n.w.between(0, time.Second), askBucket)
	} else if wait {
		askBucket()
	}
	return c
}

func (n *node) acknowledge() {
	n.waiting = slices.DeleteFunc(n.waiting, func(waiter waiter) bool {
		if waiter.serial <= n.db.Durable.Load() {
			n.w.acknowledged(n, waiter.commit)
		} else if waiter.serial <= n.db.Safe.Load() {
			n.w.acknowledgedByMembers(n, waiter.commit)
		}
		return waiter.commit.acked
	})
}

// rewind tells the waiting commits that their outcome is unknown.
func (n *node) rewind() { n.waiting = nil }

// start runs a new process. warm says that another has kept the boards alive.
func (n *node) start(warm bool) {
	n.elector, n.runner = startLease(n), startRunner(n, warm)
}

func (n *node) kill() {
	n.elector.task.kill()
	if n.w.linked {
		n.elector.steward.kill()
	}
	n.runner.kill()
	n.elector, n.runner = nil, nil
}

// crash ends every process of the node, and with them its boards.
func (n *node) crash() {
	n.kill()
	n.lease = leaseBoard{}
	n.clearDatabaseControl()
}

// reopen closes and opens the database, while the node keeps its lease.
func (n *node) reopen() {
	n.runner.kill()
	n.clearDatabaseControl()
	n.runner = startRunner(n, false)
}

func (n *node) setClock(step, permille time.Duration) {
	n.clock.set(step, permille)
	if n.up() {
		n.elector.task.nudge()
		n.runner.task.nudge()
		n.runner.timekeeper.nudge()
		if n.w.linked {
			n.elector.steward.nudge()
			n.runner.follower.nudge()
			n.runner.pumper.nudge()
		}
	}
}

func (n *node) clearDatabaseControl() {
	n.db, n.sync, n.overdue, n.waiting = new(shm.Database), false, false, nil
}
