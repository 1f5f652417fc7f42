package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/sys/report"
)

// openTries is how many failures in a row an open waits through. Each is bounded
// by the store's timeouts.
const openTries = 3

// awaitReady waits for the node's role and the database's data.
func (d *Database) awaitReady() error {
	if err := d.awaitWake(); err != nil {
		return err
	}
	if d.ready.Load() && (d.Control.PositionVerified.Load() != 0 || d.note().Error != "") && !d.retaking() {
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
		if epoch := d.NodeControl.Epoch.Load(); epoch != 0 {
			return d.Control.Gate.Load() == epoch, nil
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
	if !d.Control.Parked.Load() {
		return nil
	}
	if file := d.runner.Load().opened(); file != nil {
		err := file.Wake()
		d.node.work.Notify()
		if err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
		return err
	}
	d.node.work.Notify()
	return d.node.await(context.Background(), standbyCheck, func() (bool, error) {
		if note := d.note(); d.Control.Parked.Load() && (note.Refused || note.Failures >= openTries) {
			return false, errors.New(note.Error)
		}
		return !d.Control.Parked.Load() || d.detached.Load(), nil
	})
}

// retaking reports whether the node holds the lease and is about to open the gate.
func (d *Database) retaking() bool {
	epoch := d.NodeControl.Epoch.Load()
	return epoch != 0 && d.Control.Gate.Load() != epoch && d.note().Error == ""
}

// leading reports whether the gate is open, as cext/gate.c decides it.
func (d *Database) leading() bool {
	gate := d.Control.Gate.Load()
	return gate != 0 && gate == d.NodeControl.Epoch.Load() && int64(now()) < d.NodeControl.Deadline.Load() && !d.detached.Load()
}

// flush ships this node's commits, if it is in a position to.
func (d *Database) flush(ctx context.Context) error {
	if d.Control.Gate.Load() == 0 {
		return nil
	}
	// Only the runner can tell whether a writer without the shim has been at work.
	if d.Control.Committing.Load() == 0 && d.Control.Durable.Load() >= d.Control.Commits.Load() && d.runner.Load() == nil {
		return nil
	}
	// A commit that has just passed the gate is counted within moments.
	if counted := d.Control.Commits.Load(); d.Control.Committing.Load() != 0 {
		inProgress, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = d.await(inProgress, time.Millisecond, func() (bool, error) {
			return d.Control.Committing.Load() == 0 || d.Control.Commits.Load() != counted, nil
		})
	}
	rewinds := d.Control.Rewinds.Load()
	if err := d.sync(ctx); err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	if d.Control.Rewinds.Load() != rewinds {
		return fmt.Errorf("flush: %w", ErrLost)
	}
	return nil
}

// sync waits until the file and the log are level.
func (d *Database) sync(ctx context.Context) error {
	ticket := d.Control.Sync.Asked.Add(1)
	d.node.work.Notify()
	return d.await(ctx, time.Second, func() (bool, error) { return d.Control.Sync.Done.Load() >= ticket, nil })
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
