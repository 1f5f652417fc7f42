package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// This file has what `walrust run` needs of the node, for writers that pass no gate.

// outsideWriters is the OutsideWriters of each database that this process attaches.
var outsideWriters atomic.Bool

// ExpectOutsideWriters marks each database that this process opens from now on as one that
// programs without the shim write.
func ExpectOutsideWriters() { outsideWriters.Store(true) }

// Files is the databases of `walrust run`, which are all on one node. The caller keeps a
// connection to each of them open. Files serves one goroutine.
type Files struct {
	node        *node
	databases   []*Database  // in the order of their paths
	reservation *Reservation // nil once released
}

// OpenFiles returns the databases that this process has open. There must be at least one.
func OpenFiles() (*Files, error) {
	registry.Lock()
	defer registry.Unlock()
	databases := slices.SortedFunc(maps.Values(registry.databases), func(a, b *Database) int { return cmp.Compare(a.Path, b.Path) })
	if len(registry.nodes) != 1 {
		return nil, errors.New("the files are on several nodes, which would compete for the lease: give the node option")
	}
	return &Files{node: databases[0].node, databases: databases}, nil
}

// Paths returns the files' absolute paths.
func (f *Files) Paths() (paths []string) {
	for _, d := range f.databases {
		paths = append(paths, d.Path)
	}
	return paths
}

// Standing is what the gate would go by, for all the files together.
type Standing struct {
	// Epoch is the one that the node holds, if every file's log is fenced in it, and otherwise 0.
	Epoch uint64
	// Deadline is a little before the lease's own, on local.Now's clock, since a lock takes time to get.
	Deadline time.Duration
	// Draining says that the node is stepping down.
	Draining bool
	// SpoolFull says that some file has reached max_unshipped.
	SpoolFull bool
	// TakeoverFailing says that the node holds a lease that it could give up, and that a file fails to lead.
	TakeoverFailing bool
	// NotLeadingBecause is empty unless the node lacks the lease, and is not about to claim it.
	NotLeadingBecause string
}

// Standing reads the control blocks.
func (f *Files) Standing() Standing {
	n := f.node
	// A drain ends after the epoch does, so in this order the end of a drain never looks like leading on.
	draining := n.Control.Draining.Load() != 0
	held := ack.UsableEpoch(n.Control)
	s := Standing{Epoch: held, Draining: draining, Deadline: time.Duration(n.Control.Deadline.Load()) - n.Options.LeaseTTL/20}
	for _, d := range f.databases {
		s.SpoolFull = s.SpoolFull || d.Control.SpoolFull()
		if held != 0 && d.Control.FencedEpoch.Load() != held {
			s.Epoch = 0
			status := d.Status()
			s.TakeoverFailing = s.TakeoverFailing || (status.Error != "" && !status.RescuePaused && n.Options.Role != config.RoleSolo)
		}
	}
	if held == 0 {
		s.NotLeadingBecause = whyNotLeading(n.LeaseStatus())
	}
	return s
}

func whyNotLeading(status local.LeaseStatus) string {
	switch {
	case status.Failures >= local.OpenTries:
		return "the lease is out of reach"
	case !status.Decided:
		return ""
	// The node's own id is in a lease that it is releasing, and in that of a successor with the same id.
	case status.Lease.InstanceID == "" || status.Lease.InstanceID == status.Node || status.Lease.Released:
		return "the lease is left to another node"
	}
	return "node " + status.Lease.InstanceID + " holds the lease"
}

// Changed returns a channel that closes when the Standing may have changed.
func (f *Files) Changed() <-chan struct{} { return f.node.Progress.Next() }

// Abdicate has the node step down, and does not wait for that.
func (f *Files) Abdicate() { f.node.RequestAbdication() }

// Stop ships the last commits of the outside writers, and then is Shutdown.
func (f *Files) Stop(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, local.StopTimeout)
	defer cancel()
	if r := f.reservation; r != nil {
		if err := r.Flush(ctx); err != nil {
			_ = Shutdown(ctx) // it fails for the same cause
			return fmt.Errorf("the command's last commits are not in the bucket: %w", err)
		}
		r.Release()
	}
	return Shutdown(ctx)
}

// The ways in which Reserve can fail for now.
var (
	ErrReserved   = errors.New("another command runs on the files")
	ErrNotLeading = errors.New("the node does not lead in that epoch, or is stepping down")
)

// Reservation is one command's right to write the files. It has two parts, which end in this order:
//
//   - Until CommandEnded, no process applies the log to the files, and no other command starts.
//   - Until Release, the lease is not released.
type Reservation struct {
	Epoch uint64
	// Locks carry each file's shm.Command flag, in whichever processes have them open.
	Locks []*os.File

	files     *Files
	rewinds   []uint64 // each database's Rewinds at the start
	unflushed bool     // this reservation's share of the node's shm.Unflushed flag
}

// Reserve succeeds if the node leads every file in epoch, and is not stepping down.
func (f *Files) Reserve(epoch uint64) (*Reservation, error) {
	r := &Reservation{Epoch: epoch, files: f}
	for _, d := range f.databases {
		lock, err := d.region.Hold(shm.Command)
		if lock == nil {
			r.closeLocks()
			return nil, cmp.Or(err, ErrReserved)
		}
		r.Locks, r.rewinds = append(r.Locks, lock), append(r.rewinds, d.Control.Rewinds.Load())
	}
	// The flags go up before the look at the lease. A drain or an apply that this look misses
	// begins later, and so finds them.
	f.node.Region.Set(shm.Unflushed, &r.unflushed, true)
	if s := f.Standing(); s.Epoch != epoch || s.Draining {
		r.CommandEnded()
		r.Release()
		return nil, ErrNotLeading
	}
	f.reservation = r
	return r, nil
}

// reserved reports whether any process has a Reservation whose command has not ended.
func (d *Database) reserved() bool { return d.region.Any(shm.Command) }

func (r *Reservation) closeLocks() {
	for _, lock := range r.Locks {
		_ = lock.Close() // nothing was written
	}
	r.Locks = nil
}

// CommandEnded says that no process of the command is left.
func (r *Reservation) CommandEnded() {
	r.closeLocks()
	for _, d := range r.files.databases {
		d.RequestSync() // an apply that was refused need not wait out its pause
	}
}

// Flush waits until the bucket has every commit made under the reservation.
func (r *Reservation) Flush(ctx context.Context) error {
	for i, d := range r.files.databases {
		if err := d.Sync(ctx); err != nil {
			return fmt.Errorf("%s: %w", d.Path, err)
		}
		if d.Control.Rewinds.Load() != r.rewinds[i] {
			return fmt.Errorf("%s: %w", d.Path, errRewound)
		}
	}
	return nil
}

// Release lets the elector release the lease.
func (r *Reservation) Release() {
	r.files.node.Region.Set(shm.Unflushed, &r.unflushed, false)
	r.files.reservation = nil
}
