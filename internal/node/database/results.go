package database

import (
	"errors"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

// results puts the file's state and the driver's results in the database's status.
type results struct {
	db       *local.Database
	status   *local.Publisher
	reporter report.Once // of the driver's goroutine
}

// publish records how a round ended. Opens wait for the first such result.
func (r *results) publish(err error) {
	text := r.reporter.Set(r.db.Path, err)
	r.status.Update(func(status *local.DatabaseStatus) {
		status.Error, status.Attempted, status.Refused = text, true, errors.Is(err, ltxlog.ErrUnrelated) || errors.Is(err, capture.ErrNotDatabase)
		status.Permanent = ltxlog.NeedsRepair(err) || errors.Is(err, store.ErrSetup)
		status.RescuePaused = errors.Is(err, shipper.ErrRescuePaused)
		switch {
		case err == nil:
			status.Failures = 0
		case status.Permanent:
			status.Failures += local.OpenTries // no retry will cure it, so no open should wait for one
		default:
			status.Failures++
		}
	})
}

// refuse records that the file will not open.
func (r *results) refuse(err error) {
	r.publish(err)
	r.status.Update(func(status *local.DatabaseStatus) { status.Refused = true })
	r.db.Node.Progress.Notify()
}

// publishFile records the file's state, and reports whether its position in the log has moved.
func (r *results) publishFile(s capture.State) (shipped bool) {
	control := r.db.Control
	r.status.Update(func(status *local.DatabaseStatus) {
		shipped = s.Shipped.Next != status.Shipped.Next
		if control.PositionVerified.Load() == 0 && control.Parked.Load() {
			status.Attempted = false // the file has changed while parked, so opens wait for the driver again
		}
		status.ID, status.HasData = s.ID, !s.Empty() && !s.Damaged
		status.Adopting = s.AdoptOnto != 0
		status.Shipped, status.Sealed, status.SealedCommits, status.Ahead = s.Shipped, s.Sealed, control.Sealed.Load(), s.Ahead
		status.Spooled, status.SpoolBytes, status.SpooledUnixMilli = s.Spooled, s.SpoolBytes, s.FirstSpooled.UnixMilli
	})
	return shipped
}

// flags is one runner's share of the flags that the elector reads. They are file locks, so
// they fall when the process dies.
type flags struct {
	node                *local.Node
	eligible, unflushed bool
}

func (f *flags) setEligible(eligible bool) {
	changed := f.node.Region.Set(shm.Eligible, &f.eligible, eligible)
	if changed && eligible {
		f.node.Election.Notify()
	}
}

func (f *flags) setUnflushed(unflushed bool) {
	f.node.Region.Set(shm.Unflushed, &f.unflushed, unflushed)
}
