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
	"github.com/walrust-go/walrust/internal/node/database"
	"github.com/walrust-go/walrust/internal/node/hints"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/status"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/node/volume"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Database is this process's part in one replicated file, from attach to detach.
type Database struct {
	*local.Database
	// Shim is what Open's newShim returned.
	Shim Shim

	node   *node
	region *shm.Region[shm.Database]
	log    *ltxlog.Log

	runner  atomic.Pointer[database.Runner] // nil unless this process runs the database
	cancel  context.CancelFunc
	workers sync.WaitGroup

	connections atomic.Int64 // of this process; written under the registry's lock
	wasReady    atomic.Bool  // the last open's wait succeeded
	fsyncs      fsyncGroup
	closing     closeState
}

// attach starts this process's part in a database. The caller holds the registry's lock.
func attach(path string, options config.Options, newShim func(*Database) Shim) (*Database, error) {
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("the directory %s does not exist: create it first", filepath.Dir(path))
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file: give the path of a database")
	}
	durable.AdoptEmpty(path) // which SQLite may have created before it was known to be replicated
	n, err := joinNode(path, options)
	if err != nil {
		return nil, err
	}
	d, err := joinDatabase(n, path, options)
	if err != nil {
		return nil, errors.Join(err, n.leaveIfEmpty())
	}
	prepareReplicaDir(path, options)
	if n.databases.count() == 0 {
		n.start()
	}
	d.OutsideWriters.Store(outsideWriters.Load())
	d.Shim = newShim(d)
	hints.AddDatabase(n.Control, options.Name)
	var ctx context.Context
	ctx, d.cancel = context.WithCancel(context.Background())
	task.SuperviseWhen(ctx, &d.workers, path, d.region.TryRun, d.run)
	n.databases.add(d)
	registry.databases[path] = d
	return d, nil
}

// joinDatabase maps the database's control block, and checks that the file belongs to n.
func joinDatabase(n *node, path string, options config.Options) (*Database, error) {
	if other := n.databases.get(options.Name); other != nil {
		return nil, fmt.Errorf("%s already replicates as %q on this node: give this file another name option, "+
			"or make it a second node with the node option", other.Path, options.Name)
	}
	if err := sidefile.MakeDir(path); err != nil {
		return nil, local.Unwritable(err)
	}
	region, err := shm.Open[shm.Database](sidefile.ControlPath(path))
	if err != nil {
		return nil, local.Unwritable(err)
	}
	d := &Database{Database: &local.Database{Path: path, Options: options.Database, Node: n.Node, Control: region.Control},
		node: n, region: region, log: ltxlog.New(n.Store, options.Name)}
	owner := local.Owner{Replica: n.Replica, Name: options.Name, NodeDir: n.Dir, NodeInode: sidefile.StampOf(local.NodeControlPath(n.Dir)).Inode}
	if err := d.claimOwner(owner); err != nil {
		return nil, errors.Join(err, region.Close(), region.Unmap())
	}
	_ = volume.RecordServed(n.Dir, path) // a full disk must not fail the open, and the next one tries again
	if err := status.WriteListing(d.Database); err != nil {
		return nil, errors.Join(local.Unwritable(err), region.Close(), region.Unmap())
	}
	return d, nil
}

// ownerWait bounds the wait for another process that is opening the same file.
const ownerWait = 5 * time.Second

// claimOwner records the file's owner if this is the first process, and otherwise compares it.
func (d *Database) claimOwner(mine local.Owner) error {
	for began := local.Now(); local.Now()-began < ownerWait; time.Sleep(time.Millisecond) {
		var theirs local.Owner
		recorded := d.Control.Owner.Load(&theirs)
		switch {
		case recorded && theirs.Equal(mine):
			return nil
		case recorded:
			return fmt.Errorf("another process has it open as %q in %s, or with another node option: use the same options",
				theirs.Name, theirs.Replica)
		case d.region.TryRun():
			return d.Control.Owner.Store(mine)
		}
	}
	return errors.New("another process is stuck opening it: try again")
}

// checkOptions compares the options of a new connection with those that the database runs with.
func (d *Database) checkOptions(options config.Options) error {
	if options.Name != d.Options.Name || options.Replica != d.Node.Options.Replica || options.ID != d.Node.Options.ID {
		return fmt.Errorf("it is already open as %q in %s, on node %s: use the same replica, name and node options",
			d.Options.Name, d.Node.Replica, d.Node.ID)
	}
	if options.Database != d.Options {
		report.Errorf("%s is already open, and keeps the intervals, retention and max_unshipped that it was opened with", d.Path)
	}
	return d.node.checkOptions(options.Node)
}

// run is called once this process holds the database's file lock.
func (d *Database) run(ctx context.Context) error {
	if d.runner.Load() == nil {
		d.runner.Store(database.NewRunner(database.Config{DB: d.Database, Log: d.log, Link: d.node.link,
			Connect: d.Shim.Connect, Idle: d.idle, Reserved: d.reserved, Compactions: d.node.compactions}))
	}
	d.runner.Load().Run(ctx)
	return nil
}

// idle reports whether no process has a connection. Another process that has the control
// block open may have one, and this one may be about to until parkAt.
func (d *Database) idle() bool {
	return d.connections.Load() == 0 && int64(local.Now()) >= d.closing.parkAt.Load() && d.region.Alone()
}

// inPlace reports whether the files that this process has open still have their names.
func (d *Database) inPlace() bool {
	file := d.runner.Load().File()
	return file == nil || file.InPlace()
}

// detach ends this process's part in the database. With inPlace, the file is still the one
// that was attached. The caller holds the registry's lock.
func (d *Database) detach(inPlace bool) error {
	wasDetached := d.Detached.Swap(true)
	if wasDetached {
		return nil
	}
	d.closing.stopTimers()
	d.Shim.Stop()
	d.cancel()
	d.workers.Wait()
	var err error
	runner := d.runner.Swap(nil)
	if runner != nil {
		err = runner.Close(inPlace && d.region.Alone())
	}
	d.node.databases.remove(d)
	delete(registry.databases, d.Path)
	d.Node.Progress.Notify()

	err = errors.Join(err, d.region.Close())
	if d.connections.Load() == 0 {
		err = errors.Join(err, d.region.Unmap())
	} else {
		d.node.keepMapped = true // the shim still reads both control blocks for those connections
	}
	return errors.Join(err, d.node.leaveIfEmpty())
}
