package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

var (
	// ErrTimeout says that a wait ended before the bucket answered.
	ErrTimeout = local.ErrTimeout
	// ErrLost says that a commit is not part of the log's history.
	ErrLost = errors.New("the commit was lost in a failover")

	errRewound = errors.New("this node lost the lease, and has returned to the new leader's history")
)

// Conn is one SQLite connection to a database. SQLite calls it from one thread at a time.
type Conn struct {
	DB *Database

	options config.Connection
	// reportedSerial is the last commit whose outcome the application has been given.
	reportedSerial uint64
}

func (c *Conn) withTimeout() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), c.options.CommitTimeout)
}

// AwaitCommit waits for the durability that the connection asked for. serial and rewinds are
// the control block's Commits and Rewinds at the commit. After an error the outcome is unknown.
func (c *Conn) AwaitCommit(serial, rewinds uint64) error {
	d, node, began := c.DB, c.DB.Node, local.Now()
	defer func() { d.Control.AckWaits.Add(local.Now() - began) }()
	if c.options.Durability == config.Fsync {
		return d.fsyncs.await(d.Path, d.Control, serial)
	}
	c.reportedSerial = serial // by the result of this wait
	ctx, cancel := c.withTimeout()
	defer cancel()
	delay, recheck := ack.BucketDelay(node.Control, d.Control, c.options.Need()), time.Second
	if delay > 0 {
		recheck = delay
	}
	wait := ack.Wait{Serial: serial, Rewinds: rewinds, Need: c.options.Need(), AskBucketAt: local.Now() + delay}
	return d.Await(ctx, recheck, func() (bool, error) {
		var askBucket bool
		wait, askBucket = wait.Step(wait.Observe(node.Control, d.Control, local.Now()))
		if askBucket {
			wait.RequestShip(d.Control)
			node.Work.Notify()
		}
		if wait.Phase == ack.Unknown {
			return false, errRewound
		}
		return wait.Phase.Done(), nil
	})
}

const (
	// readCheck is how often a durable reader looks at a commit in progress, whose end notifies nobody.
	readCheck = time.Millisecond
	// readPause is how long each check pauses the writers. It is short, in case the reader dies.
	readPause = 50 * time.Millisecond
	// deadWriterCheck is how often the driver is asked to look whether that commit's process has died.
	deadWriterCheck = 150 * time.Millisecond
)

// AwaitDurableRead waits until no failover can lose anything that the file shows, and the node
// is either the leader or a follower. It pauses the writers meanwhile, or a steady stream of
// commits would keep it waiting for ever.
func (c *Conn) AwaitDurableRead() error {
	d, control := c.DB, c.DB.Control
	ctx, cancel := c.withTimeout()
	defer cancel()
	defer control.HoldUntil.Store(0)
	checkWriterAt, askBucketAt := local.Now()+deadWriterCheck, local.Now()+ack.BucketDelay(d.Node.Control, control, 1)
	err := d.Await(ctx, readCheck, func() (bool, error) {
		committing, commits := control.Committing.Load() != 0, control.Commits.Load()
		if committing && local.Now() >= checkWriterAt {
			checkWriterAt = local.Now() + deadWriterCheck
			d.RequestSync()
		}
		if !committing && max(control.Durable.Load(), control.Safe.Load()) >= commits {
			return control.ShowsUnsafe.Load() == 0 && (d.Leading() || control.Following.Load() != 0), nil
		}
		control.HoldUntil.Store(int64(local.Now() + readPause))
		if control.WantedDurable.Load() < commits && local.Now() >= askBucketAt {
			shm.Raise(&control.WantedDurable, commits)
			d.Node.Work.Notify()
		}
		return false, nil
	})
	if err != nil {
		return fmt.Errorf("reads=durable: this node cannot show that its data is current and cannot be lost: %w", err)
	}
	return nil
}
