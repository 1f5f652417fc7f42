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

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Database is this process's part in one replicated file.
type Database struct {
	Path string
	// Control and Lease are the memory that the commit gate reads.
	Control     *shm.Database
	NodeControl *shm.Node

	options config.Database
	node    *node
	log     *ltxlog.Log
	board   *shm.Region[shm.Database]
	port    Port
	fsyncs  fsyncGroup

	runner   atomic.Pointer[runner] // while this process runs the database
	ready    atomic.Bool
	detached atomic.Bool
	cancel   context.CancelFunc
	workers  sync.WaitGroup

	committed atomic.Uint64 // the serial of the last commit by this process's closed connections

	// The registry's lock guards writes to these.
	connections atomic.Int64
	lingering   *time.Timer
	parking     *time.Timer
	parkAt      atomic.Int64 // the file stays open until then
	stalled     bool         // the flush of a close has timed out,
	stalledAt   uint64       // when the board's Durable was this
}

// owner is what all processes must agree on for one file.
type owner struct{ Replica, Name, NodeDir string }

// ControlPath returns the file that every process using the database holds open.
func ControlPath(path string) string { return filepath.Join(sidefile.DirPath(path), "board") }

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
	d := &Database{Path: path, NodeControl: n.board.Control, options: options.Database, node: n, log: ltxlog.New(n.store, options.Name)}
	if err = sidefile.MakeDir(path); err == nil {
		d.board, err = shm.Open[shm.Database](ControlPath(path))
	}
	if err != nil {
		return nil, unwritable(err)
	}
	d.Control = d.board.Control
	if err := d.claimOwner(owner{Replica: n.key.replica, Name: options.Name, NodeDir: n.dir}); err != nil {
		return nil, errors.Join(err, d.board.Close(), d.board.Unmap())
	}
	if err := d.enlist(); err != nil {
		return nil, errors.Join(unwritable(err), d.board.Close(), d.board.Unmap())
	}
	if len(n.databases) == 0 {
		n.start()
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
		switch known := d.Control.Owner.Load(&theirs); {
		case known && theirs == mine:
			return nil
		case known:
			return fmt.Errorf("another process has it open as %q in %s, or with another node option: use the same options",
				theirs.Name, theirs.Replica)
		case d.board.TryRun():
			return d.Control.Owner.Store(mine)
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

// detach ends this process's part in the database. With intact, the file is still
// the one that was attached. The caller holds the registry.
func (d *Database) detach(intact bool) error {
	if d.detached.Swap(true) {
		return nil
	}
	for _, timer := range []*time.Timer{d.lingering, d.parking} {
		if timer != nil {
			timer.Stop()
		}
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
	n.progress.Notify()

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
