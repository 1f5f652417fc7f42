package node

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/counted"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const (
	// stopTimeout bounds the flush and the abdication of a graceful stop.
	stopTimeout = 10 * time.Second
	// standbyCheck is how often a process tries to take over from its node's runner.
	standbyCheck = 100 * time.Millisecond
)

var now = clock.System{}.Elapsed

type nodeKey struct{ replica, id, dir string }

// node is this process's part in one node.
type node struct {
	key     nodeKey
	options config.Node
	id      string
	dir     string // of the node's own files
	poll    time.Duration
	store   store.Store
	keepers chan struct{} // a token for each pass over a log

	joinedAt time.Duration // when this process joined the node

	board                    *shm.Region[shm.Node]
	election, work, progress *shm.Notifier

	link *link // nil without one

	runsLease atomic.Bool
	retiring  atomic.Bool
	cancel    context.CancelFunc
	workers   sync.WaitGroup
	pinned    bool // a connection that outlived its database may still read the board

	mu        sync.Mutex // with the registry's lock to write databases, either to read
	databases map[string]*Database
}

// leaseNote is what the process that runs the lease tells the others.
type leaseNote struct {
	Node      string
	Lease     election.Lease
	Decided   bool
	Error     string
	Failures  int
	LinkError string // which leaves the bucket to do the work
	// CurrentAt is when the lease was last read or written.
	CurrentAt time.Duration
}

func (n *node) note() (note leaseNote) {
	n.board.Control.Status.Load(&note)
	return note
}

func shortHash(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return hex.EncodeToString(sum[:4])
}

// joinNode returns the node of a database in dir. The caller holds the registry.
func joinNode(dir string, options config.Options) (*node, error) {
	key := nodeKey{replica: options.Replica.String(), id: options.ID}
	if key.id == "" {
		key.dir = dir
	}
	if n := registry.nodes[key]; n != nil {
		return n, n.accepts(options.Node)
	}
	n := &node{key: key, options: options.Node, id: options.ID, poll: min(options.PollInterval, options.LeaseTTL/5),
		dir: filepath.Join(dir, ".walrust", shortHash(key.replica, key.id)), databases: map[string]*Database{},
		keepers: make(chan struct{}, mostKeepers), cancel: func() {}, joinedAt: now()}
	if n.id == "" {
		host, _ := os.Hostname() // the hash alone will do
		n.id = host + "-" + shortHash(host, dir)
	}
	var err error
	if n.store, err = options.Replica.Open(context.Background()); err != nil {
		return nil, err
	}
	if err = durable.MkdirAll(n.dir); err == nil {
		n.board, err = shm.Open[shm.Node](filepath.Join(n.dir, "board"))
	}
	if err != nil {
		return nil, unwritable(err)
	}
	n.store = counted.New(n.store, &n.board.Control.Counts.Store)
	if options.Link.On() {
		if n.link, err = n.openLink(); err != nil {
			return nil, errors.Join(err, n.board.Close(), n.board.Unmap())
		}
	}
	shared := n.board.Control
	n.election, n.work, n.progress = shm.NewNotifier(&shared.Election), shm.NewNotifier(&shared.Work), shm.NewNotifier(&shared.Progress)
	registry.nodes[key] = n
	return n, nil
}

// start runs the lease, or stands by to. It waits for the node's first database, so
// that an open which is refused leaves nothing in the bucket.
func (n *node) start() {
	var ctx context.Context
	ctx, n.cancel = context.WithCancel(context.Background())
	n.runsLease.Store(n.board.TryRun())
	supervise(ctx, &n.workers, "the lease of "+n.key.replica, n.board.TryRun, n.runLease)
}

func unwritable(err error) error {
	return fmt.Errorf("walrust needs a writable directory, with free space, for its side files: %w", err)
}

func (n *node) accepts(options config.Node) error {
	if options.Role != n.options.Role || options.Replica != n.options.Replica || options.Link != n.options.Link {
		return fmt.Errorf("node %s is already open with another role, endpoint, region or options of the peer link: "+
			"use the same ones, or make this a separate node with the node option", n.id)
	}
	if options != n.options {
		report.Errorf("node %s is already open, and keeps the address, lease_ttl, renew_interval and admin options that it was opened with", n.id)
	}
	return nil
}

// supervise runs work once this process has won the right to, and again if it fails.
func supervise(ctx context.Context, workers *sync.WaitGroup, subject string, won func() bool, work func(context.Context) error) {
	workers.Go(func() {
		var trouble report.Once
		for pause := time.Duration(0); (clock.System{}).Sleep(ctx, pause) == nil && ctx.Err() == nil; {
			if pause = standbyCheck; won() {
				trouble.Set(subject, report.Guard(func() error { return work(ctx) }))
				pause = time.Second
			}
		}
	})
}

// assist starts a helper that runs once. Its panic is reported, and goes no further.
func assist(helpers *sync.WaitGroup, work func()) {
	helpers.Go(func() {
		if err := report.Guard(func() error { work(); return nil }); err != nil {
			report.Errorf("the peer link: %v", err)
		}
	})
}

// await returns when check reports done or fails, or when ctx ends. It checks at
// each progress that the node announces, and at least every recheck.
func (n *node) await(ctx context.Context, recheck time.Duration, check func() (bool, error)) error {
	ticker := time.NewTicker(recheck)
	defer ticker.Stop()
	for {
		next := n.progress.Next()
		if done, err := check(); done || err != nil {
			return err
		}
		select {
		case <-next:
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// abdicate refuses commits, flushes, and releases the lease.
func (n *node) abdicate(ctx context.Context) error {
	shared := n.board.Control
	ticket := shared.Abdicate.Asked.Add(1)
	n.election.Notify()
	err := n.await(ctx, time.Second, func() (bool, error) { return shared.Abdicate.Done.Load() >= ticket, nil })
	if err != nil || shared.Epoch.Load() != 0 {
		return fmt.Errorf("abdicate: %w", timedOut(n.note().Error))
	}
	return nil
}

// retire gives up the lease if this process is the last of the node. A solo node
// keeps it, and so does a node with unshipped commits, which may yet restart. With
// exiting, the process may be a worker that a reload is replacing.
func (n *node) retire(ctx context.Context, exiting bool) error {
	n.awaitDeparture(ctx)
	if n.options.Role == config.RoleSolo {
		return nil
	}
	if exiting {
		n.awaitNewWorker(ctx)
	}
	if !n.board.Alone() {
		return nil
	}
	// Other processes may have committed since this one flushed, and failed to flush.
	for _, d := range n.databases {
		if ctx.Err() == nil && d.Control.Durable.Load() < d.Control.Commits.Load() {
			if err := d.flush(ctx); err != nil && !errors.Is(err, ErrLost) {
				return fmt.Errorf("%s: %w", d.Path, err)
			}
		}
	}
	n.retiring.Store(true)
	if n.board.Control.Epoch.Load() == 0 || ctx.Err() != nil {
		return nil
	}
	return n.abdicate(ctx)
}

// leave ends this process's part in a node with no databases left.
func (n *node) leave() error {
	delete(registry.nodes, n.key)
	n.cancel()
	n.workers.Wait()
	store.Close(n.store)
	if n.board.Alone() {
		n.board.Control.Epoch.Store(0)
	}
	for _, bell := range []*shm.Notifier{n.election, n.work, n.progress} {
		bell.Close()
	}
	if n.link != nil {
		n.link.client.Close()
		n.link.commit.Close()
	}
	if n.pinned {
		return n.board.Close()
	}
	return errors.Join(n.board.Close(), n.board.Unmap())
}
