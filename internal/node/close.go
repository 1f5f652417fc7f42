package node

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const (
	// parkDelay is how long a file stays open after a last close that does not flush.
	// Parking seals a batch, so doing it at once would cost a PUT for each request.
	parkDelay = time.Second
	// lingerFor is how long a database with no connection stays attached, so that a connection
	// for each request costs no election. The last database of a node stays for good, and so
	// keeps the node's lease or its candidacy.
	lingerFor = 30 * time.Second
)

// closeState is what the closes of a database's connections leave for each other.
type closeState struct {
	lastSerial atomic.Uint64 // of the last commit by this process's closed connections
	parkAt     atomic.Int64  // the file stays open until then

	// The registry's lock guards the rest.
	lingerTimer, parkTimer *time.Timer
	flushTimedOut          bool
	durableAtTimeout       uint64 // the control block's Durable at that time
}

func (s *closeState) stopTimers() {
	for _, timer := range []*time.Timer{s.lingerTimer, s.parkTimer} {
		if timer != nil {
			timer.Stop()
		}
	}
}

// Close ends the connection, whose last commit had the given serial, or 0. The process's
// last connection to the database flushes, if its options say so and that is worth a wait.
func (c *Conn) Close(lastSerial uint64) {
	shm.Raise(&c.DB.closing.lastSerial, lastSerial)
	last, flush := c.beginClose()
	if !last {
		return
	}
	var err error
	if flush {
		ctx, cancel := c.withTimeout()
		defer cancel()
		err = c.DB.flush(ctx)
	}
	if err := errors.Join(err, c.endLastClose(errors.Is(err, ErrTimeout))); err != nil {
		report.Errorf("%s: %v", c.DB.Path, err)
	}
}

// beginClose uncounts the connection, unless it is the last. That one stays counted during its flush.
func (c *Conn) beginClose() (last, flush bool) {
	d := c.DB
	registry.Lock()
	defer registry.Unlock()
	if d.connections.Load() != 1 || d.Detached.Load() {
		d.connections.Add(-1)
		return false, false
	}
	flush = c.options.FlushOnClose && d.Control.Durable.Load() < d.closing.lastSerial.Load() && !c.inOutage()
	if flush {
		adviseIfReconnecting(d)
	}
	return true, flush
}

func (c *Conn) endLastClose(flushTimedOut bool) error {
	d := c.DB
	registry.Lock()
	defer registry.Unlock()
	if flushTimedOut && !d.Detached.Load() {
		d.closing.flushTimedOut, d.closing.durableAtTimeout = true, d.Control.Durable.Load()
	}
	var parkAt time.Duration
	if !c.options.FlushOnClose {
		parkAt = local.Now() + parkDelay
	}
	d.closing.parkAt.Store(int64(parkAt))
	remaining := d.connections.Add(-1)
	if remaining != 0 || d.Detached.Load() {
		return nil
	}
	d.restartTimer(&d.closing.lingerTimer, lingerFor, d.detachIfUnused)
	if c.options.FlushOnClose {
		return d.park()
	}
	d.restartTimer(&d.closing.parkTimer, parkDelay, d.park)
	return nil
}

// inOutage reports whether a flush would only time out again: nothing has shipped since a flush
// timed out in this process, or a batch has been failing for as long as this connection may wait.
// The caller holds the registry's lock.
func (c *Conn) inOutage() bool {
	if s := &c.DB.closing; s.flushTimedOut && s.durableAtTimeout == c.DB.Control.Durable.Load() {
		return true
	}
	status := c.DB.Status()
	return status.Error != "" && status.Spooled > 0 && time.Since(time.UnixMilli(status.SpooledUnixMilli)) > c.options.CommitTimeout
}

// restartTimer has work run after delay, if the database is still attached then. The caller
// holds the registry's lock, and work runs under it too.
func (d *Database) restartTimer(timer **time.Timer, delay time.Duration, work func() error) {
	if *timer != nil {
		(*timer).Reset(delay)
		return
	}
	*timer = time.AfterFunc(delay, func() {
		err := report.Guard(func() error {
			registry.Lock()
			defer registry.Unlock()
			if d.Detached.Load() {
				return nil
			}
			return work()
		})
		if err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
	})
}

// park closes the file if this process runs it, and has any batch that this seals shipped.
func (d *Database) park() error {
	file := d.runner.Load().File()
	if file == nil {
		return nil
	}
	err := file.Park()
	if d.Status().Spooled > 0 {
		d.Node.Work.Notify()
	}
	return err
}

// detachIfUnused ends the lingering of a database that has no connection and nothing to ship.
func (d *Database) detachIfUnused() error {
	switch {
	case d.connections.Load() > 0:
		return nil
	case d.node.databases.count() == 1 || d.Status().Spooled > 0 || d.Control.Durable.Load() < d.Control.Commits.Load():
		d.closing.lingerTimer.Reset(lingerFor)
		return nil
	}
	return d.detach(d.inPlace())
}

// A process that flushes at this many closes within adviceWindow is told of flush_on_close.
const (
	adviceFlushes = 50
	adviceWindow  = time.Minute
)

// closingFlushes counts those closes. The registry's lock guards it.
var closingFlushes struct {
	since   time.Duration
	count   int
	advised bool
}

func adviseIfReconnecting(d *Database) {
	f := &closingFlushes
	if f.count == 0 || local.Now()-f.since > adviceWindow {
		f.since, f.count = local.Now(), 0
	}
	f.count++
	if f.count == adviceFlushes && !f.advised {
		f.advised = true
		d.Node.Event(report.Warn, "frequent_reconnects", "database", d.Options.Name,
			"advice", "each last close waits for the bucket: keep a connection open, or set flush_on_close=off")
	}
}
