package node

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// databaseNote is what the process that runs a database tells the others.
type databaseNote struct {
	ID              string
	Shipped, Sealed batch.Position
	SealedCommits   uint64
	Tail            int
	TailBytes       int64
	TailUnixMilli   int64         // when the oldest batch of the tail was cut
	CurrentAt       time.Duration // when the file was last known to be at the head
	Quiet           bool          // it is polled only when the lease hints at a change

	Ahead     capture.Ahead `json:",omitzero"`
	Source    string        // the node that it streams from
	LinkError string

	SnapshotUnixMilli int64 // 0 unless this node leads
	HistoryError      string

	Stepped  bool
	HasData  bool
	Error    string
	Failures int
	Refused  bool // the file must not be served
}

func (note *databaseNote) txid() uint64 { return max(note.Sealed.TXID(), note.Ahead.TXID()) }

func (d *Database) note() (note databaseNote) {
	d.Control.Status.Load(&note)
	return note
}

// shippedNext is the next batch of the log. It does not wait for a seal in progress.
func (r *runner) shippedNext() batch.Number {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest.Shipped.Next
}

func (r *runner) stepsKnown() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest.Stepped
}

func (r *runner) stepped(err error) {
	r.update(func(note *databaseNote) {
		if err == nil {
			err = r.sealError
		}
		note.Error = r.trouble.Set(r.Path, err)
		note.Stepped, note.Refused = true, errors.Is(err, ltxlog.ErrUnrelated)
		switch {
		case err == nil:
			note.Failures = 0
		case ltxlog.NeedsRepair(err) || errors.Is(err, store.ErrSetup):
			note.Failures += openTries
		default:
			note.Failures++
		}
	})
}

func (r *runner) fileChanged(s capture.State) {
	defer r.inflow.moved.ring()
	r.update(func(note *databaseNote) {
		if s.Shipped.Next != note.Shipped.Next {
			defer r.outflow.status.ring()
		}
		note.Ahead = s.Ahead
		if r.Control.PositionVerified.Load() == 0 && r.Control.Parked.Load() {
			note.Stepped = false // it has changed while parked, and opens wait for it again
		}
		note.ID, note.Shipped, note.Sealed, note.SealedCommits = s.ID, s.Shipped, s.Sealed, r.Control.Sealed.Load()
		note.Tail, note.TailBytes, note.TailUnixMilli, note.HasData = s.Spooled, s.SpoolBytes, s.FirstSpooled.UnixMilli, !s.Empty()
	})
}

func (r *runner) update(change func(*databaseNote)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.latest)
	if err := r.Control.Status.Store(r.latest); err != nil {
		report.Errorf("%s: publish the status: %v", r.Path, err)
	}
}
