package outside

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// restartBytes is the size at which a held WAL is restarted.
	restartBytes = 16 << 20
	// autoCheckpointFrames is SQLite's default wal_autocheckpoint.
	autoCheckpointFrames = 1000
	// drainWait is how long a pause waits for the transactions that have begun.
	drainWait = 250 * time.Millisecond
	// briefDrainWait is the same, for a pause that only saves the writers some work.
	briefDrainWait = 2 * time.Millisecond
	// restartWait is how long the writers get to wake from a pause, before a seal can pin the WAL.
	restartWait = 25 * time.Millisecond
	// maxRestartBackoff bounds the time between attempts while a reader is in the way.
	maxRestartBackoff = time.Second
)

// restarter gets a held WAL restarted. Its writers cannot do that alone: they restart a WAL right
// after their own checkpoint, too soon for the hold to change its form in between.
type restarter struct {
	conn   Conn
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
	held := h.Frame >= autoCheckpointFrames && r.conn.WAL().Checkpointed() > 0
	return (size >= restartBytes || held) && size >= r.minBytes && !now.Before(r.retryAt)
}

// restart checkpoints the WAL that ends at h beside its writers. If they have added to it
// meanwhile, it pauses them for a second checkpoint.
func (r *restarter) restart(h wal.Header) error {
	db := r.conn.WAL()
	opening := r.newPause()
	defer opening.release()
	if r.targetAt.IsZero() {
		r.target, r.targetAt = h.Frame, time.Now()
		if err := r.loadSchema(); err != nil {
			return err
		}
		opening.drain(briefDrainWait)
	}
	// Once the hold lets a checkpoint pass, the next commit would run it on the application's
	// thread. So if they can be, the writers are paused until walrust's own has begun.
	var err error
	if opening.drained {
		err = db.LiftLimit()
	} else {
		err = errors.Join(opening.end(), db.BlockRestart(h.Frame))
	}
	if err != nil {
		return errors.Join(err, opening.end())
	}
	complete, err := r.checkpoint(opening)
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

// loadSchema runs a checkpoint that the hold keeps from copying. A connection's first checkpoint
// reads the schema, and in a pause that read would wait for the pause's end.
func (r *restarter) loadSchema() error {
	if err := r.conn.WAL().BlockRestart(0); err != nil {
		return err
	}
	_, err := r.conn.CheckpointPassively()
	return err
}

// checkpointAll checkpoints with no limit, and if that copies the whole WAL, allows a restart.
func (r *restarter) checkpointAll() (complete bool, err error) {
	if err := r.conn.WAL().BlockRestart(wal.NoLimit); err != nil {
		return false, err
	}
	return r.checkpoint(r.newPause())
}

// checkpoint copies as far as the hold allows. If that is the whole WAL, it allows a restart.
// It ends the opening pause, which need not have begun, once the copying has begun.
func (r *restarter) checkpoint(opening *pause) (complete bool, err error) {
	growth := r.newPause()
	defer growth.release()
	err = r.copyFrames(func() (hurry bool) {
		if opening.active() && !r.conn.WAL().Copying() {
			opening.keep()
			return true
		}
		if opening.end() == nil {
			growth.limitGrowth()
		}
		return false
	})
	err = errors.Join(err, opening.end(), growth.end())
	if err != nil {
		return false, err
	}
	return r.allowIfCheckpointed()
}

func (r *restarter) allowIfCheckpointed() (complete bool, err error) {
	end, err := r.conn.WALEnd()
	if err != nil || r.conn.WAL().Checkpointed() < end.Frame {
		return false, err
	}
	return true, r.notes.allowRestart()
}

func (r *restarter) restartInPause() error {
	db, p := r.conn.WAL(), r.newPause()
	defer p.release()
	p.drain(drainWait)
	if !p.drained {
		if p.began() {
			r.minBytes = 2 * int64(db.Frames()) * int64(db.PageSize())
		}
		return p.end()
	}
	end := db.Frames()
	err := db.LiftLimit()
	if err == nil {
		err = r.copyFrames(func() bool {
			p.keep()
			return false
		})
	}
	complete := false
	if err == nil && (p.active() || db.Held()) {
		complete, err = r.allowIfCheckpointed()
	}
	err = errors.Join(err, p.end())
	for began := time.Now(); complete && db.Frames() == end && time.Since(began) < restartWait; {
		time.Sleep(time.Millisecond)
	}
	return err
}

// copyFrames runs a passive checkpoint. If another connection's checkpoint is copying, it waits up
// to maxPause for its turn. It calls meanwhile every millisecond, or sooner if that returns hurry.
//
// The hold or the pause keeps the WAL from restarting under the checkpoint, a race in which
// SQLite before 3.51.3 can lose commits.
func (r *restarter) copyFrames(meanwhile func() (hurry bool)) error {
	done := make(chan error, 1)
	go func() { done <- report.Guard(r.checkpointInTurn) }()
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for {
		for len(done) == 0 && meanwhile() {
			sleepBriefly()
		}
		select {
		case err := <-done:
			return err
		case <-ticker.C:
		}
	}
}

// checkpointInTurn uses no lock of the wal.DB, whose goroutine goes on.
func (r *restarter) checkpointInTurn() error {
	for began := time.Now(); ; time.Sleep(time.Millisecond) {
		busy, err := r.conn.CheckpointPassively()
		if !busy || !r.conn.WAL().Copying() || time.Since(began) >= maxPause {
			return err
		}
	}
}

func (r *restarter) newPause() *pause {
	return &pause{db: r.conn.WAL(), budget: &r.budget, startFrames: r.conn.WAL().Frames()}
}
