package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/board"
	"github.com/walrust-go/walrust/internal/capture"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltxlog"
	"github.com/walrust-go/walrust/internal/report"
)

// Database is this process's part in one replicated file.
type Database struct {
	Path string
	// Board and Lease are the memory that the commit gate reads.
	Board *board.Database
	Lease *board.Lease

	options config.Database
	node    *node
	log     *ltxlog.Log
	board   *board.Board[board.Database]
	port    Port
	fsyncs  fsyncGroup

	runner   atomic.Pointer[runner] // while this process runs the database
	ready    atomic.Bool
	detached atomic.Bool
	cancel   context.CancelFunc
	workers  sync.WaitGroup

	// The registry's lock guards writes to these.
	connections atomic.Int64
	lingering   *time.Timer
}

// databaseNote is what the process that runs a database tells the others.
type databaseNote struct {
	ID              string
	Shipped, Sealed batch.Position
	SealedCommits   uint64
	Tail            int
	TailBytes       int64
	TailUnixMilli   int64         // when the oldest batch of the tail was cut
	CurrentAt       time.Duration // when the file was last known to be at the head
	Quiet           bool          // it is polled only when the lease hints at a change

	Ahead     capture.Ahead `json:",omitzero"`
	Source    string        // the node that it streams from
	LinkError string

	SnapshotUnixMilli int64 // 0 unless this node leads
	HistoryError      string

	Stepped  bool
	HasData  bool
	Error    string
	Failures int
	Refused  bool // the file must not be served
}

func (note *databaseNote) txid() uint64 { return max(note.Sealed.TXID(), note.Ahead.TXID()) }

func (d *Database) note() (note databaseNote) {
	d.Board.Note.Load(&note)
	return note
}

// owner is what all processes must agree on for one file.
type owner struct{ Replica, Name, NodeDir string }

// BoardPath returns the file that every process using the database holds open.
func BoardPath(path string) string { return filepath.Join(capture.SideDir(path), "board") }

// attach starts this process's part in a database. The caller holds the registry.
func attach(path string, options config.Options, newPort func(*Database) Port) (_ *Database, err error) {
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("the directory %s does not exist: create it first", filepath.Dir(path))
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file: give the path of a database")
	}
	n, err := joinNode(filepath.Dir(path), options)
	if err != nil {
		return nil, err
	}
	defer func() {
		if len(n.databases) == 0 {
			err = errors.Join(err, n.leave())
		}
	}()
	if other := n.databases[options.Name]; other != nil {
		return nil, fmt.Errorf("%s already replicates as %q on this node: give this file another name option, "+
			"or make it a second node with the node option", other.Path, options.Name)
	}
	d := &Database{Path: path, Lease: n.board.Shared, options: options.Database, node: n, log: ltxlog.New(n.store, options.Name)}
	if err = capture.MakeSideDir(path); err == nil {
		d.board, err = board.Open[board.Database](BoardPath(path))
	}
	if err != nil {
		return nil, unwritable(err)
	}
	d.Board = d.board.Shared
	if err := d.claimOwner(owner{Replica: n.key.replica, Name: options.Name, NodeDir: n.dir}); err != nil {
		return nil, errors.Join(err, d.board.Close(), d.board.Unmap())
	}
	if err := d.enlist(); err != nil {
		return nil, errors.Join(unwritable(err), d.board.Close(), d.board.Unmap())
	}
	d.port = newPort(d)
	n.count(options.Name)
	var ctx context.Context
	ctx, d.cancel = context.WithCancel(context.Background())
	supervise(ctx, &d.workers, path, d.board.TryRun, d.run)

	n.mu.Lock()
	defer n.mu.Unlock()
	n.databases[options.Name], registry.databases[path] = d, d
	return d, nil
}

// ownerWait bounds the wait for another process that is opening the same file.
const ownerWait = 5 * time.Second

func (d *Database) claimOwner(mine owner) error {
	for began := now(); now()-began < ownerWait; time.Sleep(time.Millisecond) {
		var theirs owner
		switch known := d.Board.Owner.Load(&theirs); {
		case known && theirs == mine:
			return nil
		case known:
			return fmt.Errorf("another process has it open as %q in %s, or with another node option: use the same options",
				theirs.Name, theirs.Replica)
		case d.board.TryRun():
			return d.Board.Owner.Store(mine)
		}
	}
	return errors.New("another process is stuck opening it: try again")
}

func (d *Database) accepts(options config.Options) error {
	if options.Name != d.options.Name || options.Replica != d.node.options.Replica || options.ID != d.node.options.ID {
		return fmt.Errorf("it is already open as %q in %s, on node %s: use the same replica, name and node options",
			d.options.Name, d.node.key.replica, d.node.id)
	}
	if options.Database != d.options {
		report.Errorf("%s is already open, and keeps the intervals, retention and max_unshipped that it was opened with", d.Path)
	}
	return d.node.accepts(options.Node)
}

// openTries is how many failures in a row an open waits through. Each is bounded
// by the store's timeouts.
const openTries = 3

// awaitReady waits for the node's role and the database's data.
func (d *Database) awaitReady() error {
	if err := d.awaitWake(); err != nil {
		return err
	}
	if d.ready.Load() && (d.Board.Linked.Load() != 0 || d.note().Error != "") && !d.retaking() {
		return nil
	}
	var stalledSince time.Duration
	err := d.node.await(context.Background(), standbyCheck, func() (bool, error) {
		if d.detached.Load() {
			return false, errStopped
		}
		// The lease is read first: Decided then speaks of an epoch that is visible.
		lease, note := d.node.note(), d.note()
		if !note.Stepped || note.Error != "" {
			switch {
			case note.Refused || (note.Failures >= openTries && !note.HasData):
				return false, errors.New(note.Error)
			case note.Failures >= openTries:
				return true, nil
			}
			return false, nil
		}
		if epoch := d.Lease.Epoch.Load(); epoch != 0 {
			return d.Board.Gate.Load() == epoch, nil
		}
		if stalledSince == 0 {
			stalledSince = now()
		}
		return lease.Decided || lease.Failures >= openTries || now()-stalledSince > stopTimeout, nil
	})
	d.ready.Store(err == nil)
	return err
}

// awaitWake has the runner take hold of a parked file again.
func (d *Database) awaitWake() error {
	if !d.Board.Parked.Load() {
		return nil
	}
	if file := d.runner.Load().opened(); file != nil {
		err := file.Wake()
		d.node.work.Ring()
		if err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
		return err
	}
	d.node.work.Ring()
	return d.node.await(context.Background(), standbyCheck, func() (bool, error) {
		if note := d.note(); d.Board.Parked.Load() && (note.Refused || note.Failures >= openTries) {
			return false, errors.New(note.Error)
		}
		return !d.Board.Parked.Load() || d.detached.Load(), nil
	})
}

// retaking reports whether the node holds the lease and is about to open the gate.
func (d *Database) retaking() bool {
	epoch := d.Lease.Epoch.Load()
	return epoch != 0 && d.Board.Gate.Load() != epoch && d.note().Error == ""
}

// leading reports whether the gate is open, as cext/gate.c decides it.
func (d *Database) leading() bool {
	gate := d.Board.Gate.Load()
	return gate != 0 && gate == d.Lease.Epoch.Load() && int64(now()) < d.Lease.Deadline.Load() && !d.detached.Load()
}

// flush ships this node's commits, if it is in a position to.
func (d *Database) flush(ctx context.Context) error {
	if d.Board.Gate.Load() == 0 {
		return nil
	}
	// Only the runner can tell whether a writer without the shim has been at work.
	if d.Board.Committing.Load() == 0 && d.Board.Durable.Load() >= d.Board.Commits.Load() && d.runner.Load() == nil {
		return nil
	}
	// A commit that has just passed the gate is counted within moments.
	if counted := d.Board.Commits.Load(); d.Board.Committing.Load() != 0 {
		inProgress, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = d.await(inProgress, time.Millisecond, func() (bool, error) {
			return d.Board.Committing.Load() == 0 || d.Board.Commits.Load() != counted, nil
		})
	}
	rewinds := d.Board.Rewinds.Load()
	if err := d.sync(ctx); err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	if d.Board.Rewinds.Load() != rewinds {
		return fmt.Errorf("flush: %w", ErrLost)
	}
	return nil
}

// sync waits until the file and the log are level.
func (d *Database) sync(ctx context.Context) error {
	ticket := d.Board.Sync.Asked.Add(1)
	d.node.work.Ring()
	return d.await(ctx, time.Second, func() (bool, error) { return d.Board.Sync.Done.Load() >= ticket, nil })
}

var (
	// ErrTimeout says that a wait ended before the bucket answered.
	ErrTimeout = errors.New("timed out")
	// ErrLost says that a commit is not part of the log's history.
	ErrLost = errors.New("the commit was lost in a failover")

	errStopped = errors.New("walrust has been shut down in this process: open the database again")
)

func timedOut(cause string) error {
	if cause == "" {
		return ErrTimeout
	}
	return fmt.Errorf("%w: %s", ErrTimeout, cause)
}

func (d *Database) await(ctx context.Context, recheck time.Duration, check func() (bool, error)) error {
	err := d.node.await(ctx, recheck, func() (bool, error) {
		done, err := check()
		if !done && err == nil && d.detached.Load() {
			err = errStopped
		}
		return done, err
	})
	if err != nil && errors.Is(err, ctx.Err()) {
		return timedOut(d.lastError())
	}
	return err
}

// detach ends this process's part in the database. With intact, the file is still
// the one that was attached. The caller holds the registry.
func (d *Database) detach(intact bool) error {
	if d.detached.Swap(true) {
		return nil
	}
	if d.lingering != nil {
		d.lingering.Stop()
	}
	d.port.Stop()
	d.cancel()
	d.workers.Wait()
	var err error
	if r := d.runner.Swap(nil); r != nil {
		err = r.close(intact && d.board.Alone())
	}
	n := d.node
	n.mu.Lock()
	delete(n.databases, d.options.Name)
	delete(registry.databases, d.Path)
	n.mu.Unlock()
	n.progress.Ring()

	err = errors.Join(err, d.board.Close())
	if d.connections.Load() == 0 {
		err = errors.Join(err, d.board.Unmap())
	} else {
		n.pinned = true
	}
	if len(n.databases) == 0 {
		err = errors.Join(err, n.leave())
	}
	return err
}
