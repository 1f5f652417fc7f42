package outside

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const (
	// quietAfter is how long the WAL must stand still before checkpoints may pass the hold.
	// Until then an application's automatic checkpoint would sync two files at each commit,
	// since the WAL that it wants to restart is held.
	quietAfter = 20 * time.Millisecond
	// idleAfter is when a WAL that stands still is checkpointed. The hold can then allow a restart,
	// so that an application's own TRUNCATE succeeds even with no busy timeout.
	idleAfter = 3 * time.Second
	// noticeFor is how long a leader remembers a write without the shim that it did not expect.
	noticeFor = time.Minute
)

// Conn is the node's private connection to the database.
type Conn interface {
	position.Database
	// WAL is nil unless HasWAL.
	WAL() *wal.DB
	// CheckpointPassively never waits, and reports whether another checkpoint was in the way.
	// It may be called beside the methods of WAL.
	CheckpointPassively() (busy bool, err error)
}

// Config ties a Watcher to its file.
type Config struct {
	Path    string
	Control *shm.Database
	Tracker *position.Tracker
	Conn    Conn
	Journal sidefile.Journal
	// Expected says that programs without the shim are meant to write the file.
	Expected bool
}

// Watcher follows the writers that do not load the shim, on the node that led last. It decides
// which form the hold on the WAL takes, and counts their commits.
type Watcher struct {
	path      string
	control   *shm.Database
	tracker   *position.Tracker
	conn      Conn
	notes     notes
	restarter restarter
	counter   commitCounter
	expected  bool

	noticedAt   time.Time // when an unexpected commit was last seen
	noticed     bool      // there have been such commits twice within noticeFor
	last        wal.Cursor
	movedAt     time.Time // when the WAL was first seen to end at last
	idleHandled bool      // the checkpoint of idleAfter has been tried since movedAt
}

// NewWatcher takes no lock yet.
func NewWatcher(c Config) *Watcher {
	w := &Watcher{path: c.Path, control: c.Control, tracker: c.Tracker, conn: c.Conn, expected: c.Expected,
		notes: notes{journal: c.Journal, commits: c.Control.Commits.Load}}
	w.restarter = restarter{conn: c.Conn, notes: &w.notes}
	return w
}

// Wanted reports whether such writers are expected, or have been noticed.
func (w *Watcher) Wanted() bool { return w.expected || w.noticed }

// Holding reports whether there is a hold on the WAL.
func (w *Watcher) Holding() bool { return w.notes.holding(w.conn.WAL()) }

// Checkpoint is a passive checkpoint while Holding. If that copies the whole WAL, it allows a restart.
func (w *Watcher) Checkpoint() (complete bool, err error) { return w.restarter.checkpointAll() }

// JournalTrimmed says that a seal has used up the journal's entries.
func (w *Watcher) JournalTrimmed() { w.notes.restarts = 0 }

// engage begins or ends the hold, as the file's standing asks, and reports whether there is one.
func (w *Watcher) engage() (holding bool, err error) {
	if !w.Wanted() || !w.conn.HasWAL() || !w.tracker.Known() || !w.tracker.LedLast() {
		w.notes.release()
		return false, nil
	}
	err = w.notes.hold(w.conn.WAL())
	return w.Holding(), err
}

// Look moves the hold to suit the WAL, and reports whether the WAL has changed since the last look.
func (w *Watcher) Look() (moved bool, err error) {
	holding, err := w.engage()
	if !holding {
		return false, err
	}
	defer func() {
		if err != nil {
			w.notes.release() // SQLite before 3.33 cannot recover a wal-index beside a hold
		}
	}()
	db := w.conn.WAL()
	h, err := db.Header()
	if err != nil {
		return false, err
	}
	if err := w.notes.note(h); err != nil {
		return false, err
	}
	now := time.Now()
	moved = h.Cursor != w.last
	if moved {
		w.last, w.movedAt, w.idleHandled = h.Cursor, now, false
	}
	still := now.Sub(w.movedAt)
	switch {
	case db.Checkpointed() >= h.Frame:
		err = w.notes.allowRestart()
	case w.restarter.due(h, now):
		err = w.restarter.restart(h)
	case still >= idleAfter && !w.idleHandled:
		w.idleHandled = true
		// Recovery would lay the frames before a blank one over a main file that has the later ones.
		err = db.RepairChecksums()
		if err == nil {
			_, err = w.restarter.checkpointAll()
		}
	case still >= quietAfter: // the cause may be an application's checkpoint, waiting with the write lock
		err = db.MoveHold(wal.NoLimit)
	default:
		err = db.BlockRestart(0)
	}
	return moved, err
}

// Reading comes before the journal is followed to a pinned view. A failure leaves a gap there.
func (w *Watcher) Reading(v wal.View) {
	holding, err := w.engage()
	if holding {
		err = w.notes.note(v.Header)
	}
	// Beside a hold that allows restarts, each automatic checkpoint sorts the whole WAL in vain.
	if holding && err == nil && w.conn.WAL().AllowsRestart() && w.conn.WAL().Checkpointed() < v.Frame {
		err = w.conn.WAL().BlockRestart(wal.NoLimit)
	}
	if err != nil {
		w.notes.release()
	}
}

// ReadPages is v.ReadPages for a seal, whose pin keeps the WAL from restarting. It pauses
// writers without the shim if they outrun the seal.
func (w *Watcher) ReadPages(v wal.View, pgnos *sidefile.PageSet, visit batch.PageFunc) (err error) {
	if !w.Holding() {
		return v.ReadPages(pgnos.Ascending, visit)
	}
	const pagesPerCheck = 32
	p, pages := w.restarter.newPause(), 0
	defer func() { err = errors.Join(err, p.end()) }()
	return v.ReadPages(pgnos.Ascending, func(pgno uint32, page []byte) error {
		pages++
		if pages%pagesPerCheck == 0 {
			p.limitGrowth()
		}
		return visit(pgno, page)
	})
}

// BeginLeading takes the hold before an application that waits for the lease can start.
func (w *Watcher) BeginLeading() {
	if w.expected {
		_, _ = w.engage() // the next look tries again, and reports a failure
		w.Count()
	}
	w.SaveUnattended()
}

// SaveUnattended replaces what an earlier run or role has saved.
func (w *Watcher) SaveUnattended() {
	if w.tracker.Known() {
		w.tracker.SetUnattended(w.Unattended(w.tracker.Saved().Cursor))
	}
}

// Leave comes after the last seal of a stop, which expected writers may outlast, and a reboot too.
func (w *Watcher) Leave() error {
	if !w.expected || !w.tracker.LedLast() {
		return nil
	}
	var u sidefile.Unattended
	if w.conn.HasWAL() { // else the stop has checkpointed it
		u = w.Unattended(w.tracker.Saved().Cursor)
		if err := w.conn.WAL().Sync(); err != nil {
			return err
		}
	}
	u.Synced = true
	w.tracker.SetUnattended(u)
	return nil
}

// Count adds the commits of expected writers to the control block's, as the shim would have.
func (w *Watcher) Count() {
	if !w.expected {
		return
	}
	if commits := w.counter.take(w.control, w.conn.WAL(), w.Holding()); commits > 0 {
		w.control.Commits.Add(commits)
		w.counter.counted += commits
	}
}

// Notice looks for commits of writers that nobody expected. One write, such as an operator's,
// changes nothing. Their commits stay uncounted, because a durable read waits until all counted
// commits have shipped, and cannot pause these writers.
func (w *Watcher) Notice() {
	if w.expected {
		return
	}
	leading := w.control.FencedEpoch.Load() != 0 && w.tracker.MayEmptyWAL()
	commits := w.counter.take(w.control, w.conn.WAL(), leading)
	recent := !w.noticedAt.IsZero() && time.Since(w.noticedAt) < noticeFor
	if commits > 0 {
		w.noticedAt = time.Now()
	}
	w.noticed = leading && recent && (w.noticed || commits > 0)
	if !w.noticed {
		w.notes.release()
	}
}

// Unattended returns what the next open needs to know if the WAL goes on from sealed while
// walrust is down. The file holds all commits up to sealed now.
func (w *Watcher) Unattended(sealed wal.Cursor) sidefile.Unattended {
	if !w.expected || !w.conn.HasWAL() {
		return sidefile.Unattended{}
	}
	main := sidefile.StampOf(w.path)
	end, err := w.conn.WALEnd()
	checkpointed := err == nil && (end.Salt != sealed.Salt || w.conn.WAL().Checkpointed() >= sealed.Frame)
	return sidefile.NewUnattended(main, checkpointed)
}

// commitCounter counts the commits that the wal-index shows and the shim has not counted.
// Beside commits of the shim it may count too few, and never counts too many.
type commitCounter struct {
	db      *wal.DB // that the counts below are of, or nil
	shown   uint32
	counted uint64
}

// take returns the number since the last call. It is 0 unless both calls were active.
func (c *commitCounter) take(control *shm.Database, db *wal.DB, active bool) uint64 {
	last := *c
	*c = commitCounter{}
	if db == nil || !active {
		return 0
	}
	// The shim sets Committing, publishes the header, raises Commits and clears Committing.
	atLeast := control.Commits.Load()
	h, err := db.Header()
	if err != nil {
		return 0
	}
	atMost := control.Committing.Load()
	atMost += control.Commits.Load()
	*c = commitCounter{db: db, shown: db.OthersCommits(h), counted: atLeast}
	if last.db != db {
		return 0
	}
	return uint64(max(0, int64(int32(c.shown-last.shown))-int64(atMost-last.counted)))
}
