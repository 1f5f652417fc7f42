package sim

import (
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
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
	bucket      *bucketClient
	disk        *disk
	pausedUntil time.Duration

	zone     string
	needs    []quorum.Need
	cutUntil map[*node]time.Duration // its messages to these are lost

	// The control blocks last as long as any process of the node does.
	control        *shm.Node
	db             *shm.Database
	publishedLease election.Lease // stands for the status in control
	joined         bool           // so does this
	waiting        []waiter

	// Both are nil while the node is down.
	lease  *leaseDriver
	runner *runner
}

func (n *node) up() bool { return n.runner != nil }

func (n *node) spawn(name string, body func()) *task {
	return n.w.spawn(n.id+" "+name, &n.pausedUntil, body)
}

func (n *node) tasks() []*task { return slices.Concat(n.lease.tasks(), n.runner.tasks()) }

// start runs a new process.
func (n *node) start() { n.lease, n.runner = startLease(n), startRunner(n) }

// kill ends the process that runs the lease and the database. Another keeps the control blocks alive.
func (n *node) kill() {
	for _, t := range n.tasks() {
		t.kill()
	}
	n.lease, n.runner = nil, nil
}

// crash ends every process of the node, and with them its control blocks.
func (n *node) crash() {
	n.kill()
	n.clearControlBlocks()
}

func (n *node) clearControlBlocks() {
	n.control, n.publishedLease, n.joined = new(shm.Node), election.Lease{}, false
	n.db, n.waiting = new(shm.Database), nil
}

// reopen closes and opens the database, while the node keeps its lease.
func (n *node) reopen() {
	for _, t := range n.runner.tasks() {
		t.kill()
	}
	n.db, n.waiting = new(shm.Database), nil
	n.runner = startRunner(n)
}

func (n *node) setClock(step, permille time.Duration) {
	n.clock.set(step, permille)
	if n.up() {
		for _, t := range n.tasks() {
			t.recheck()
		}
	}
}

// requestSync is PRAGMA walrust_sync.
func (n *node) requestSync() {
	n.db.Sync.Asked.Add(1)
	n.runner.driver.notify()
}

// requestAbdication is PRAGMA walrust_abdicate.
func (n *node) requestAbdication() (ticket uint64) {
	ticket = n.control.Abdicate.Asked.Add(1)
	n.lease.task.notify()
	return ticket
}
