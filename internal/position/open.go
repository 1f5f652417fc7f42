package position

import (
	"errors"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// Facts is what an open learns about a file, from local files alone. An open calls
// BeginOpen, connects, and calls Load. If Load asks, it reads the whole file, calls
// Compare and acts on the Verdict. It ends with EndOpen.
type Facts struct {
	sidefile.LastRun
	// SumsKnown says that the saved checksums and the spool are whole.
	SumsKnown bool
	// Damaged says that SQLite reads the file only if it overlooks the header's count of pages.
	Damaged bool
	// Replaced says that the file seems to be another than the last run's. Swapped says that it is
	// proven not to be merely behind. AdoptReplacement is the option on_replace=adopt.
	Replaced, Swapped, AdoptReplacement bool
	// Restored is the checksum in the file's sidefile.Restored, or 0.
	Restored ltx.Checksum

	// The reader of the file fills in the rest, for Compare.
	File          wal.Header
	Sum           batch.Sum
	ChangeCounter uint32
	Chain         sidefile.Chain // from State.Cursor
	// Explained says that the journal or the WAL lists every page that differs from
	// its saved checksum.
	Explained bool
}

// Verdict is how a file compares with its saved state.
type Verdict int

const (
	// Equal files are as the saved state describes.
	Equal Verdict = iota
	// Streamed files equal one of the records in the node's tail.
	Streamed
	// NewCommits files hold all that was sealed, and later commits.
	NewCommits
	// OutsideWrite files seem to hold all that was sealed, and a change that
	// SQLite made without the shim.
	OutsideWrite
	// Unproven files may lack what was sealed. Their WAL may still prove to
	// LineageOf that they hold the head of the log.
	Unproven
	// Tampered files were replaced or damaged, so their WAL proves nothing.
	Tampered
)

// BeginOpen starts the examination of a file that SQLite has not yet touched.
func (t *Tracker) BeginOpen() *Facts {
	t.open, t.streamed = nil, streamed{}
	t.replacement, t.adoptOnto, t.restored = Replacement{}, 0, 0
	if !t.control.Examined.Load() {
		t.SetGate(0)
	}
	lastRun := t.storage.LastRun(t.identity.ID)
	t.unfenced = !lastRun.Unchanged && t.control.PositionVerified.Load() == 0
	return &Facts{LastRun: lastRun}
}

// Load takes up the saved state, and reports whether the file has to be compared with it.
func (t *Tracker) Load(facts *Facts, hasData bool) (compare bool, err error) {
	t.damaged = facts.Damaged
	if !hasData {
		t.state = sidefile.State{ID: t.identity.ID, SealedCommits: t.control.Commits.Load()}
		return false, errors.Join(t.storage.DropFloor(), t.storage.RescueSpool())
	}
	if t.identity.ID == "" || !t.db.HasWAL() {
		t.tracking = Foreign
		if t.identity.ID == "" && t.db.HasWAL() && !t.damaged {
			t.restored = facts.Restored
		}
		return false, t.takeEvidence()
	}
	if err := t.takeEvidence(); err != nil {
		return false, err
	}
	t.state = facts.State
	if facts.Valid {
		spooled, whole := t.storage.LoadSealed(t.state)
		t.addSpooled(spooled...)
		facts.SumsKnown = whole
	}
	if facts.SumsKnown && t.control.Examined.Load() && !t.diedApplying() {
		t.reloadStreamed()
		return false, nil // the machine has been up, and the database open, all along
	}
	t.SetGate(0)
	return true, nil
}

// diedApplying reports whether a follower's last process may have written a record to
// the WAL without saving the state.
func (t *Tracker) diedApplying() bool {
	end, err := t.db.WALEnd()
	return t.config.Tail != nil && !t.LedLast() && (err != nil || end != t.state.Cursor)
}

// StoppedCleanly reports whether a clean stop spares the comparison that Load asked for,
// given that the WAL ends at end. If so, the caller goes on to Resume.
func (t *Tracker) StoppedCleanly(facts *Facts, end wal.Cursor) bool {
	clean := facts.SumsKnown && facts.Unchanged && end.Frame == 0
	if clean {
		t.reloadStreamed()
	}
	return clean
}

// Compare gives the verdict on a file. After Unproven and Tampered the
// position is lost, and the spool has been rescued. After the others the caller seals
// any new commits, with RecoverSerial, and calls Resume.
func (t *Tracker) Compare(facts *Facts) (Verdict, error) {
	if facts.SumsKnown && facts.Sum == t.storage.Sum() {
		t.reloadStreamed()
		return Equal, nil
	}
	if t.state.ID == t.identity.ID && t.state.Shipped == t.state.Sealed {
		found := t.findInTail(facts.Sum)
		if found {
			return Streamed, nil
		}
	}
	verdict := facts.judge(t.db.Intact)
	if verdict != NewCommits {
		t.replacement = facts.replacement(verdict)
	}
	switch verdict {
	case OutsideWrite:
		t.state.OutsideWrite = t.state.OutsideWrite || len(t.spooled) == 0
	case Unproven:
		return verdict, t.losePosition()
	case Tampered:
		t.evidence.valid = false
		return verdict, t.losePosition()
	}
	return verdict, nil
}

// judge gives the verdict on a file that differs from its saved state. The difference
// may ship only with proof that the file is ahead of the last sealed batch: shipping a
// file that is behind would undo acknowledged commits. intact is asked last, since it
// is slow.
func (f *Facts) judge(intact func() bool) Verdict {
	sealed, end := f.State.Sealed, f.File.Cursor
	switch {
	case f.NotBySQLite:
		return Tampered
	case !f.SumsKnown || !f.holdsSealed() || (sealed.Next > 0 && f.File.PageSize != sealed.PageSize):
		return Unproven
	case f.Explained || sealed.Next == 0:
		return NewCommits
	case end.Frame > 0 && f.Chain.Reaches(end):
		return Tampered // the WAL is still the saved one, and SQLite cannot write past it
	case f.ChangeCounter < f.State.ChangeCounter || !intact():
		return Tampered
	}
	return OutsideWrite
}

// holdsSealed reports whether the file holds every commit that was sealed.
func (f *Facts) holdsSealed() bool {
	end, saved := f.File.Cursor, f.State.Cursor
	cutShort := end.Salt == saved.Salt && end.Frame < saved.Frame
	return f.Chain.HeldBy(end) || (f.KeptCommits && !cutShort)
}

// replacement describes a file that SQLite has not simply carried on from its saved state.
func (f *Facts) replacement(verdict Verdict) Replacement {
	r := Replacement{Found: f.Replaced || (f.Swapped && verdict != OutsideWrite)}
	if f.Swapped && f.AdoptReplacement {
		r.shipped, r.sealed = f.State.Shipped.Checksum, f.State.Sealed.Checksum
	}
	return r
}

// RecoverSerial returns the serial of the batch that seals what the last run left.
// walCommits counts the commits in the WAL after facts.Chain, for NewCommits.
func (t *Tracker) RecoverSerial(facts *Facts, verdict Verdict, walCommits uint64) uint64 {
	serial := facts.Chain.Commits + walCommits
	// That count can fall short. A record that this file has passed has the true one.
	if t.LedLast() {
		t.coverOwnRecords(func(r tail.Record) {
			passed := verdict == NewCommits && r.WALSalt == facts.File.Salt1() && r.WALFrame <= facts.File.Frame
			if passed || r.Sum() == facts.Sum {
				serial = max(serial, r.Serial)
			}
		})
	}
	return max(serial, t.state.Sealed.Serial)
}

// Resume starts counting commits afresh, from a file that now equals its state and
// whose WAL ends at end.
func (t *Tracker) Resume(end wal.Cursor, changeCounter uint32) {
	t.state.Cursor, t.state.ChangeCounter = end, changeCounter
	t.state.Baseline = sidefile.Baseline{} // the files may be copies of those that it describes
	t.state.SealedCommits, t.state.Inode = t.control.Commits.Load(), t.db.Inode()
}

// losePosition gives up the saved state. The file may lack what the spool holds.
func (t *Tracker) losePosition() error {
	t.tracking, t.open, t.streamed = Lost, nil, streamed{}
	t.forgetSpool()
	t.state = sidefile.State{Shipped: t.state.Shipped, SealedCommits: t.control.Commits.Load()}
	return errors.Join(t.storage.RescueSpool(), t.storage.DropState())
}

// EndOpen publishes what the examination found, and lets connections in.
func (t *Tracker) EndOpen() {
	if !t.Known() {
		t.suspend()
	}
	if t.state.Ahead.Epoch != 0 {
		t.control.ShowsUnsafe.Store(1)
	}
	t.state.Clean = nil
	t.publish(nil)
	t.control.Examined.Store(true)
	t.control.Parked.Store(false)
}

// RecordCleanStop saves the stamps of a file that is sealed and has an empty WAL.
func (t *Tracker) RecordCleanStop(stamps sidefile.CleanStop) {
	t.state.Clean = &stamps
	t.publish(nil)
}

// ForgetCleanStop has the next attempt to open the file examine it.
func (t *Tracker) ForgetCleanStop() { t.state.Clean = nil }

// Reconnected is a whole open, for a file that is as RecordCleanStop saw it. Its empty
// WAL has the cursor given.
func (t *Tracker) Reconnected(end wal.Cursor) {
	t.state.Cursor = end
	t.EndOpen()
}

// BeginReopen comes before BeginOpen, for a file that has changed since RecordCleanStop.
func (t *Tracker) BeginReopen() {
	t.suspend()
	t.forgetSpool()
}
