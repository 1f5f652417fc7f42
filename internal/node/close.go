package node

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// parkDelay is how long a file stays open after a last close that does not flush.
// Parking seals a batch, so doing it at once would cost a PUT for each request.
const parkDelay = time.Second

// Close ends the connection, whose last commit had the given serial, or 0. The process's
// last connection to the database flushes, if its options say so and that is worth a wait.
func (c *Conn) Close(lastCommit uint64) {
	shm.Raise(&c.committed, lastCommit)
	registry.Lock()
	last := c.connections.Load() == 1 && !c.detached.Load()
	flushing := last && c.Options.FlushOnClose && c.Control.Durable.Load() < c.committed.Load() && !c.inOutage()
	if !last {
		c.connections.Add(-1)
	} else if flushing {
		c.adviseIfReconnecting()
	}
	registry.Unlock()
	if !last {
		return
	}

	var err error
	if flushing {
		ctx, cancel := c.timeout()
		defer cancel()
		err = c.flush(ctx)
	}

	registry.Lock()
	defer registry.Unlock()
	if errors.Is(err, ErrTimeout) && !c.detached.Load() {
		c.stalled, c.stalledAt = true, c.Control.Durable.Load()
	}
	c.parkAt.Store(0)
	if !c.Options.FlushOnClose {
		c.parkAt.Store(int64(now() + parkDelay))
	}
	if c.connections.Add(-1) == 0 && !c.detached.Load() {
		c.linger()
		if c.Options.FlushOnClose {
			err = errors.Join(err, c.park())
		} else {
			c.parkLater()
		}
	}
	if err != nil {
		report.Errorf("%s: %v", c.Path, err)
	}
}

// inOutage reports whether a flush would only time out again: nothing has shipped since
// one did in this process, or a batch has been failing for as long as this one may wait.
// The caller holds the registry.
func (c *Conn) inOutage() bool {
	if c.stalled && c.stalledAt == c.Control.Durable.Load() {
		return true
	}
	note := c.note()
	return note.Error != "" && note.Tail > 0 && time.Since(time.UnixMilli(note.TailUnixMilli)) > c.Options.CommitTimeout
}

// park lets go of the file if this process runs it, and has any batch that this seals shipped.
func (d *Database) park() error {
	file := d.runner.Load().opened()
	if file == nil {
		return nil
	}
	err := file.Park()
	if d.note().Tail > 0 {
		d.node.work.Notify()
	}
	return err
}

// parkLater starts or restarts the wait of parkDelay. The caller holds the registry.
func (d *Database) parkLater() {
	if d.parking != nil {
		d.parking.Reset(parkDelay)
		return
	}
	d.parking = time.AfterFunc(parkDelay, func() {
		err := report.Guard(func() error {
			registry.Lock()
			defer registry.Unlock()
			if d.detached.Load() {
				return nil
			}
			return d.park()
		})
		if err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
	})
}

// A process that flushes at this many closes within adviceWindow is told of flush_on_close.
const (
	adviceFlushes = 50
	adviceWindow  = time.Minute
)

// closingFlushes counts them. The registry's lock guards it.
var closingFlushes struct {
	since   time.Duration
	count   int
	advised bool
}

func (d *Database) adviseIfReconnecting() {
	f := &closingFlushes
	if f.count == 0 || now()-f.since > adviceWindow {
		f.since, f.count = now(), 0
	}
	if f.count++; f.count == adviceFlushes && !f.advised {
		f.advised = true
		d.node.event(report.Warn, "frequent_reconnects", "database", d.options.Name,
			"advice", "each last close waits for the bucket: keep a connection open, or set flush_on_close=off")
	}
}
