package capture

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// restartBytes is the size at which a held WAL is restarted.
	restartBytes = 8 << 20
	// autoCheckpointFrames is SQLite's default wal_autocheckpoint.
	autoCheckpointFrames = 1000
	// drainWait is how long a pause waits for the transactions that have begun.
	drainWait = 250 * time.Millisecond
	// restartWait is how long the writers get to wake from a pause, before a seal can pin the WAL.
	restartWait = 25 * time.Millisecond
	// maxRestartBackoff bounds the time between attempts while a reader is in the way.
	maxRestartBackoff = time.Second
	// lockPoll is the sleep in each of these waits.
	lockPoll = 200 * time.Microsecond
)

// restarter gets a held WAL restarted. Its writers cannot do that alone: they restart a WAL right
// after their own checkpoint, too soon for the hold to change its form in between.
type restarter struct {
	conn   *connection
	notes  *notes
	budget pauseBudget

	// These describe the attempts on one WAL.
	salt     uint64
	target   uint32    // a pause is worth trying once a checkpoint has reached this frame
	targetAt time.Time // zero if there is no target
	retryAt  time.Time
	minBytes int64 // raised after a pause that a long transaction has outlasted
}

// due reports whether it is time for an attempt on the WAL that ends at h.
func (r *restarter) due(h wal.Header, now time.Time) bool {
	if h.Salt != r.salt {
		r.salt, r.targetAt, r.retryAt, r.minBytes = h.Salt, time.Time{}, time.Time{}, 0
	}
	size := int64(h.Frame) * int64(h.PageSize)
	// Such an application has checkpointed, and the hold has kept it from restarting the WAL.
	held := h.Frame >= autoCheckpointFrames && r.conn.wal.Checkpointed() > 0
	return (size >= restartBytes || held) && size >= r.minBytes && !now.Before(r.retryAt)
}

// restart checkpoints the WAL that ends at h beside its writers. If they have added to it
// meanwhile, it pauses them for a second checkpoint.
func (r *restarter) restart(h wal.Header) error {
	db := r.conn.wal
	if r.targetAt.IsZero() {
		r.target, r.targetAt = h.Frame, time.Now()
	}
	if err := db.BlockRestart(h.Frame); err != nil {
		return err
	}
	complete, err := r.checkpoint()
	switch {
	case err != nil || complete:
		return err
	case db.Checkpointed() < r.target: // a reader is in the way, and a pause would not move it
		r.retryAt = time.Now().Add(min(time.Since(r.targetAt)/4, maxRestartBackoff))
		return nil
	}
	r.targetAt = time.Time{}
	return r.restartInPause()
}

// checkpointAll checkpoints with no limit, and if that copies the whole WAL, allows a restart.
func (r *restarter) checkpointAll() (complete bool, err error) {
	if err := r.conn.wal.BlockRestart(wal.NoLimit); err != nil {
		return false, err
	}
	return r.checkpoint()
}

// checkpoint copies as far as the hold allows. If that is the whole WAL, it allows a restart.
func (r *restarter) checkpoint() (complete bool, err error) {
	p := r.newPause()
	err = errors.Join(r.copyFrames(p.limitGrowth), p.end())
	if err != nil {
		return false, err
	}
	return r.allowIfCheckpointed()
}

func (r *restarter) allowIfCheckpointed() (complete bool, err error) {
	end, err := r.conn.WALEnd()
	if err != nil || r.conn.wal.Checkpointed() < end.Frame {
		return false, err
	}
	return true, r.notes.allowRestart()
}

func (r *restarter) restartInPause() error {
	db, p := r.conn.wal, r.newPause()
	drained := p.drain()
	if !drained {
		if p.began() {
			r.minBytes = 2 * int64(db.Frames()) * int64(db.PageSize())
		}
		return p.end()
	}
	end := db.Frames()
	err := db.LiftLimit()
	if err == nil {
		err = r.copyFrames(p.keep)
	}
	complete := false
	if err == nil && (p.active() || db.Held()) {
		complete, err = r.allowIfCheckpointed()
	}
	err = errors.Join(err, p.end())
	for began := time.Now(); complete && db.Frames() == end && time.Since(began) < restartWait; {
		time.Sleep(lockPoll)
	}
	return err
}

// copyFrames runs a passive checkpoint, and calls meanwhile until that has ended. If another
// connection's checkpoint is copying, it waits up to maxPause for its turn.
//
// The hold or the pause keeps the WAL from restarting under the checkpoint, a race in which
// SQLite before 3.51.3 can lose commits.
func (r *restarter) copyFrames(meanwhile func()) error {
	db, ticker := r.conn.wal, time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for began := time.Now(); ; {
		var busy bool
		done := make(chan error, 1)
		go func() {
			done <- report.Guard(func() (err error) {
				_, busy, err = r.conn.tryCheckpoint("PASSIVE")
				return err
			})
		}()
		for running := true; running; {
			select {
			case err := <-done:
				if err != nil || !busy || !db.Copying() || time.Since(began) >= maxPause {
					return err
				}
				running = false
				<-ticker.C
			case <-ticker.C:
			}
			meanwhile()
		}
	}
}

func (r *restarter) newPause() *pause {
	return &pause{db: r.conn.wal, budget: &r.budget, startFrames: r.conn.wal.Frames()}
}
