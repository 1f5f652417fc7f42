package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

// runner drives one database's shipper, and is its shipper.Seat.
type runner struct {
	*Database
	file    *capture.File
	ctx     context.Context // of the current run
	helpers sync.WaitGroup
	crowd   crowd
	pace    pace
	tending tending
	tail    *tail.Log // nil without a link
	outflow outflow
	inflow  inflow
	overdue atomic.Bool // a timed seal is waiting for the tail to ship

	fit, leads bool // this runner's flags on the node's board
	trouble    report.Once

	mu        sync.Mutex
	latest    databaseNote
	sealError error
	sealedAt  time.Duration
}

// run is the life of the process that runs the database.
func (d *Database) run(ctx context.Context) error {
	r := d.runner.Load()
	if r == nil {
		r = &runner{Database: d, pace: newPace(d.options.Name), latest: databaseNote{CurrentAt: now()}}
		d.runner.Store(r)
	}
	if r.file == nil {
		if err := r.open(); err != nil {
			r.stepped(err)
			r.update(func(note *databaseNote) { note.Refused = true })
			d.node.progress.Notify()
			return nil
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	r.ctx = ctx
	defer r.helpers.Wait()
	if r.tail != nil {
		defer r.runLink(ctx)()
	}
	defer cancel()
	supervise(ctx, &r.helpers, d.Path, func() bool { return true }, r.keepTime)

	// After a panic the gate stays shut until a new replica has fenced the log.
	defer func() {
		if ctx.Err() == nil {
			r.file.SetGate(0)
		}
	}()
	r.loop(ctx)
	return nil
}

func (r *runner) open() (err error) {
	if l := r.node.link; l != nil && r.tail == nil {
		if r.tail, err = tail.Open(l.shelf.Own().Of(r.options.Name), tail.Bound{Bytes: min(ownBound.Bytes, r.options.MaxUnshipped),
			Batches: ownBound.Batches}); err != nil {
			return err
		}
	}
	file, err := capture.Open(r.Control, capture.Config{Path: r.Path, Connect: r.port.Connect, Tail: r.tail,
		MaxUnshipped: r.options.MaxUnshipped, Idle: r.idle, Changed: r.fileChanged})
	if errors.Is(err, capture.ErrNotDatabase) {
		return fmt.Errorf("%w; it has not been changed. Check the path, or move the file away to restore from the log", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.file = file
	return err
}

// drainCheck is how often a runner that must flush looks for a commit in progress.
const drainCheck = 5 * time.Millisecond

func (r *runner) newReplica() *shipper.Replica {
	return shipper.NewReplica(r.log, shipper.Config{File: r.file, Lease: r, Poll: r.options.PollInterval,
		NewID: uuid.NewString, Inherited: r.Control.Gate.Load()})
}

func (r *runner) loop(ctx context.Context) {
	replica := r.newReplica()
	var due time.Duration
	var failed bool
	var epoch, answered uint64
	for {
		wake := r.node.work.Next()
		ticket, asked := r.Control.Sync.Pending()
		draining := r.NodeControl.Draining.Load() != 0
		moved := r.Epoch() != epoch
		epoch = r.Epoch()
		var err error
		if r.Control.Parked.Load() && !r.idle() && (!failed || now() >= due) {
			err = r.file.Wake()
			r.node.progress.Notify()
		}
		moved = moved || err != nil || !r.stepsKnown()
		if replica.Leading() != r.Control.Gate.Load() { // the file has shut its gate
			replica, moved = r.newReplica(), true
		}
		leading := replica.Leading() != 0
		if epoch != 0 && !draining {
			r.node.board.Set(shm.Leading, &r.leads, true)
		}

		// A failure is retried on its own schedule, however many are waiting.
		hinted := r.hinted()
		urgent := moved || ticket != answered || (!failed && (r.Control.PollNow.Swap(false) || hinted))
		if leading && (urgent || !failed || now() >= due) {
			if asked || draining {
				err = r.seal()
			} else if r.sealWanted() && r.file.State().Spooled == 0 {
				r.crowd.gather(ctx, r.Control, r.node.work)
				err = r.seal()
			}
			urgent = urgent || asked || err != nil || r.file.State().Spooled > 0
		}
		if urgent || now() >= due {
			answered = ticket
			wait, stepErr := r.step(ctx, replica, asked)
			if ctx.Err() != nil {
				return
			}
			if stepErr != nil {
				err = stepErr
			} else if err != nil {
				wait = standbyCheck
			}
			if err == nil && r.idle() {
				err = r.file.Park()
			}
			failed, due = err != nil, now()+wait
			r.stepped(err)
			if asked && !failed && (replica.Leading() != 0 || r.flushed()) {
				r.Control.Sync.Done.Store(ticket)
			}
			r.raiseFit(!failed || replica.Leading() != 0)
			r.node.progress.Notify()
		}

		wait := due - now()
		if epoch == 0 || (draining && (r.flushed() || (failed && replica.Leading() == 0))) {
			r.node.board.Set(shm.Leading, &r.leads, false)
		} else if draining && !failed {
			wait = min(wait, drainCheck)
		}
		if replica.Leading() != 0 && !failed && r.sealWanted() {
			wait = 0 // their ring may have come while an older batch was in the way
		}
		if !sleep(ctx, wake, wait) {
			return
		}
	}
}

func (r *runner) sealWanted() bool {
	return r.Control.WantedDurable.Load() > r.Control.Sealed.Load() || r.overdue.Load()
}

// flushed reports whether the log has every commit, and none is in progress.
func (r *runner) flushed() bool {
	return r.Control.Committing.Load() == 0 && r.Control.Durable.Load() >= r.Control.Commits.Load() && r.file.State().Spooled == 0
}

func (r *runner) step(ctx context.Context, replica *shipper.Replica, thorough bool) (time.Duration, error) {
	began, before := now(), r.file.State().Shipped.Next
	wait, err := replica.Step(ctx, thorough)
	if err == nil && r.Epoch() == 0 && r.missedBatches() {
		wait, err = replica.Step(ctx, true)
	}
	if err != nil {
		return wait, err
	}
	s := r.file.State()
	leading, advanced := replica.Leading() != 0, s.Shipped.Next != before
	switch {
	case leading && advanced:
		r.shipped()
		r.crowd.released(r.Control, now()-began)
	case advanced:
		r.pace.changedAt = now()
	}
	if !leading && s.Tracking == capture.PositionKnown && s.Spooled == 0 {
		r.Control.Following.Store(1)
	}
	quiet := !leading && r.quiet()
	r.pace.resting = quiet
	r.update(func(note *databaseNote) {
		if note.CurrentAt, note.Quiet = now(), quiet; !leading {
			r.sealError = nil // the step has sealed
		}
	})
	switch {
	case quiet:
		return quietPoll, nil
	case leading && s.Empty() && r.node.hasMany():
		return shipper.Idle, nil // a first commit would find an older leader's batch
	case leading:
		return wait, nil
	}
	return wait - (now() - began), nil
}

func (r *runner) raiseFit(fit bool) {
	if r.node.board.Set(shm.Eligible, &r.fit, fit) && fit {
		r.node.election.Notify()
	}
}

func (r *runner) seal() error {
	began := now()
	r.overdue.Store(false)
	err := r.file.Seal()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sealError, r.sealedAt = err, began
	return err
}

// idle reports whether no process has a connection. Another process that has the
// board open may have one, and this one is about to until parkAt.
func (r *runner) idle() bool {
	return r.connections.Load() == 0 && int64(now()) >= r.parkAt.Load() && r.board.Alone()
}

// opened returns the file to other goroutines, or nil if it has not opened.
func (r *runner) opened() *capture.File {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.file
}

// close ends the runner after its goroutines. last is as for capture.File.Close.
func (r *runner) close(last bool) error {
	r.node.board.Set(shm.Eligible, &r.fit, false)
	r.node.board.Set(shm.Leading, &r.leads, false)
	if r.tail != nil {
		defer r.tail.Close()
	}
	if r.file == nil {
		return nil
	}
	return r.file.Close(last)
}
