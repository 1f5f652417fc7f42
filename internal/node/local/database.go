package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

var (
	// ErrTimeout says that a wait ended before the bucket answered.
	ErrTimeout = errors.New("timed out")
	// ErrStopped says that this process has left the database.
	ErrStopped = errors.New("walrust has been shut down in this process: open the database again")
)

// TimedOut returns ErrTimeout, with the failure that probably caused it if there is one.
func TimedOut(cause string) error {
	if cause == "" {
		return ErrTimeout
	}
	return fmt.Errorf("%w: %s", ErrTimeout, cause)
}

// Database is one replicated file as one process sees it.
type Database struct {
	Path    string
	Options config.Database
	Node    *Node
	Control *shm.Database
	// Detached says that this process has left the database, though connections may remain.
	Detached atomic.Bool
	// OutsideWriters says that programs without the shim are expected to write the file, as
	// they do under `walrust run`.
	OutsideWriters atomic.Bool
}

// Databases lists the databases that this process has open on one node.
type Databases interface {
	Names() []string
	// With calls use if the named database is open. Its control block stays mapped until use returns.
	With(name string, use func(*Database)) (found bool)
}

// Owner is the node and the log that a file belongs to, on which all its processes must agree.
type Owner struct {
	Replica, Name, NodeDir string
	// NodeInode is that of the node's control block, or 0 from an older release. Containers may
	// mount one volume at different paths.
	NodeInode uint64 `json:",omitzero"`
}

// Equal reports whether two processes agree on a file's owner.
func (o Owner) Equal(other Owner) bool {
	sameFile := o.NodeInode != 0 && o.NodeInode == other.NodeInode && filepath.Base(o.NodeDir) == filepath.Base(other.NodeDir)
	return o.Replica == other.Replica && o.Name == other.Name && (o.NodeDir == other.NodeDir || sameFile)
}

// Leading reports whether the node holds the lease in the epoch of the database's open gate.
func (d *Database) Leading() bool {
	return ack.LeadingEpoch(d.Node.Control, d.Control, Now) != 0 && !d.Detached.Load()
}

// LastError returns the failure that the database or its node is now retrying, or "".
func (d *Database) LastError() string {
	if d.Detached.Load() {
		return ErrStopped.Error()
	}
	failure := cmp.Or(d.Status().Error, d.Node.LeaseStatus().Error)
	if failure == "" && d.Node.Withdrawn() {
		return ErrWithdrawn.Error()
	}
	return failure
}

// Await is Node.Await that also ends when this process leaves the database, and that explains a timeout.
func (d *Database) Await(ctx context.Context, recheck time.Duration, check func() (done bool, err error)) error {
	err := d.Node.Await(ctx, recheck, func() (bool, error) {
		done, err := check()
		if !done && err == nil && d.Detached.Load() {
			err = ErrStopped
		}
		return done, err
	})
	if err != nil && errors.Is(err, ctx.Err()) {
		return TimedOut(d.LastError())
	}
	return err
}

// RequestSync has the database driver ship every commit, or on a follower fetch every
// batch. It returns the ticket that the driver will answer.
func (d *Database) RequestSync() (ticket uint64) {
	ticket = d.Control.Sync.Asked.Add(1)
	d.Node.Work.Notify()
	return ticket
}

// Sync is RequestSync, and waits for the answer.
func (d *Database) Sync(ctx context.Context) error {
	ticket := d.RequestSync()
	return d.Await(ctx, time.Second, func() (bool, error) { return d.Control.Sync.Done.Load() >= ticket, nil })
}

// RequestPoll has the database driver look at the log now, ahead of its next poll.
func (d *Database) RequestPoll() {
	d.Control.PollNow.Store(true)
	d.Node.Work.Notify()
}
