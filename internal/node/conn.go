package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Conn is one SQLite connection's view of a database.
type Conn struct {
	*Database
	Options config.Connection
	told    uint64 // the serial of the last commit whose fate the connection knows
}

// Port returns the shim's side of the database.
func (d *Database) Port() Port { return d.port }

func (c *Conn) timeout() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), c.Options.CommitTimeout)
}

// AwaitCommit waits for the durability that the connection asked for. serial and
// rewinds are the board's Commits and Rewinds at the commit. After an error the
// commit's outcome is unknown.
func (c *Conn) AwaitCommit(serial, rewinds uint64) error {
	defer c.timeAck(now())
	if c.Options.Durability == config.Fsync {
		return c.fsyncs.cover(c.Path, c.Control, serial)
	}
	c.told = serial // this wait tells it
	ctx, cancel := c.timeout()
	defer cancel()
	need, recheck := c.Options.Need(), time.Second
	hedge := c.hedge(need)
	if hedge > 0 {
		recheck = hedge
	}
	askAt, asked := now()+hedge, false
	return c.await(ctx, recheck, func() (bool, error) {
		// These are read first: after a rewind they pass commits that were lost.
		durable := c.Control.Durable.Load() >= serial || c.acknowledged(need, serial)
		if !durable && !asked && now() >= askAt {
			asked = true
			c.Control.Waits.Add(1)
			shm.Raise(&c.Control.WantedDurable, serial)
			c.node.work.Notify()
		}
		if c.Control.Rewinds.Load() != rewinds {
			return false, errors.New("this node lost the lease, and has returned to the new leader's history")
		}
		return durable, nil
	})
}

const (
	// readCheck is how often a durable reader looks at a commit in progress, which
	// rings no bell when it ends.
	readCheck = time.Millisecond
	// readHold outlasts a check, and frees the writers soon if the reader dies.
	readHold = 50 * time.Millisecond
	// readNudge is how often the runner is asked to look whether that commit's
	// process has died.
	readNudge = 150 * time.Millisecond
)

// AwaitDurableRead waits until all that the file shows is safe, and the
// node is either the leader or a follower. It pauses the writers meanwhile, or a
// steady stream of commits would keep it waiting for ever.
func (c *Conn) AwaitDurableRead() error {
	ctx, cancel := c.timeout()
	defer cancel()
	defer c.Control.HoldUntil.Store(0)
	nudgeAt, askAt := now()+readNudge, now()+c.hedge(1)
	err := c.await(ctx, readCheck, func() (bool, error) {
		committing, commits := c.Control.Committing.Load() != 0, c.Control.Commits.Load()
		if committing && now() >= nudgeAt {
			nudgeAt = now() + readNudge
			c.Control.Sync.Asked.Add(1)
			c.node.work.Notify()
		}
		if !committing && max(c.Control.Durable.Load(), c.Control.Safe.Load()) >= commits {
			return c.Control.ShowsUnsafe.Load() == 0 && (c.leading() || c.Control.Following.Load() != 0), nil
		}
		c.Control.HoldUntil.Store(int64(now() + readHold))
		if c.Control.WantedDurable.Load() < commits && now() >= askAt {
			shm.Raise(&c.Control.WantedDurable, commits)
			c.node.work.Notify()
		}
		return false, nil
	})
	if err != nil {
		return fmt.Errorf("reads=durable: this node cannot show that its data is current and cannot be lost: %w", err)
	}
	return nil
}
