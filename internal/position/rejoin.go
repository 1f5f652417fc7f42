package position

import (
	"errors"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// Lineage is what a file's WAL proves about the batch at the head of the log.
type Lineage int

const (
	// LineageUnknown proves nothing.
	LineageUnknown Lineage = iota
	// Related files share a WAL with the file that the head was cut from.
	Related
	// Holding files hold all of the head: it was cut from them, or they were equal to it.
	Holding
)

// Remedy says how to bring a file and the log together.
type Remedy int

const (
	// Overwrite makes the file equal the log, which holds all of its commits.
	Overwrite Remedy = iota
	// Rescue does the same after saving a copy of the file.
	Rescue
	// Rebase leaves the file alone, and seals what it has beyond the log as a new batch.
	// It rescues instead if the file is not Holding the head.
	Rebase
	// RescueToAdopt is Rescue, after which the copy waits to become the next commit, unless it is damaged.
	RescueToAdopt
)

// evidence, with the floor, may prove that a file holds everything that its node shipped.
type evidence struct {
	walEnd wal.Cursor // when the file was opened, or its spool was lost
	valid  bool       // nothing contradicts walEnd, and the position has not been set since
	// verified says that the file's position was verified when its spool was lost. Such
	// a file needs no further proof.
	verified bool
}

func (e *evidence) discard() { e.valid, e.verified = false, false }

func (t *Tracker) takeEvidence() error {
	if !t.db.HasWAL() {
		return nil
	}
	end, err := t.db.WALEnd()
	t.evidence.walEnd, t.evidence.valid = end, err == nil
	return err
}

// LineageOf compares the file with the head of the log.
func (t *Tracker) LineageOf(head batch.Info) Lineage {
	if t.wasEqualTo(head) {
		return Holding
	}
	e := t.evidence
	if salt, frame := batch.NoWAL(); !e.valid || (head.WALSalt == salt && head.WALFrame == frame) {
		return LineageUnknown
	}
	// An empty file opens its gate with no fence, so an earlier epoch's batch 0 may land afterwards.
	// The verification and the floor then speak of another batch 0, which this file began anew.
	mayBeLate := head.Last == 0 && head.Epoch < t.origin()
	holdsHead := e.walEnd.Passed(head.WALSalt, head.WALFrame) || (!mayBeLate && (e.verified || t.storage.Floor().Holds(head)))
	switch {
	case holdsHead && slices.Contains(t.identity.Epochs, head.Epoch) && t.db.Intact():
		return Holding
	case e.walEnd.Passed(head.WALSalt, 0):
		return Related
	}
	return LineageUnknown
}

// wasEqualTo reports whether the file once equalled head, and has since had only commits that
// may follow it. A program without the shim does not wait for its node's fence.
func (t *Tracker) wasEqualTo(head batch.Info) bool {
	restoredAsHead := t.restored != 0 && t.restored == head.Post
	if !t.Known() {
		return restoredAsHead && t.db.Intact()
	}
	at := t.state.Shipped
	ownEmptyFence := head.Fence && head.First == at.Next && head.Origin == head.Epoch && slices.Contains(t.identity.Epochs, head.Epoch)
	return at.Checksum == head.Post && !t.state.OutsideWrite && (ownEmptyFence || restoredAsHead)
}

// LoseSpool gives up the position because a spooled batch is gone. The file still holds
// that batch's commits, so the shipper can rebase it.
func (t *Tracker) LoseSpool() error {
	t.evidence.verified = t.Known() && t.control.PositionVerified.Load() != 0
	t.suspend()
	t.tracking, t.state.Sealed, t.open, t.restored = Lost, batch.Position{}, nil, 0
	err := errors.Join(t.takeEvidence(), t.clearSpool())
	t.publish(nil)
	return err
}

// Recovered drops the whole spool if a successor has shipped its commits as fence, made
// from this node's records. That spares a download of the database. The fence's checksum
// is only a hint, so the record that it ends with must have the file's hash.
func (t *Tracker) Recovered(fence batch.Info) (found bool, err error) {
	if !t.Known() || t.state.Shipped.Accepts(fence.Header) != nil {
		return false, nil
	}
	if run, ok := t.recordsAfter(t.state.Shipped); ok {
		_ = run.Walk(func(r tail.Record) (bool, error) { // a failure finds nothing
			found = r.Origin == fence.Origin && r.Serial == fence.Serial && r.UnixMilli == fence.UnixMilli &&
				r.Post == fence.Post && r.Sum() == t.storage.Sum()
			return !found, nil
		})
	}
	if !found {
		return false, nil
	}
	if err := t.storage.DropFloor(); err != nil {
		return false, err
	}
	t.state.Shipped, t.state.Sealed = fence.Position(), fence.Position()
	t.state.Unconfirmed, t.open = true, nil
	err = t.clearSpool()
	t.publish(nil)
	return true, err
}

// AcceptOutsideWrite lets a change that was made without the shim be shipped.
func (t *Tracker) AcceptOutsideWrite() {
	t.state.OutsideWrite, t.replacement = false, Replacement{}
	t.publish(nil)
}

// AwaitAdoption sets State.AdoptOnto.
func (t *Tracker) AwaitAdoption(onto ltx.Checksum) {
	t.adoptOnto = onto
	t.publish(nil)
}

// Created says that an empty file has just been given pages. Its position is lost until
// Restart or Overwritten.
func (t *Tracker) Created() { t.tracking = Lost }

// Scanned records that the checksums of a file with no known position are as of end.
func (t *Tracker) Scanned(end wal.Cursor) { t.state.Cursor = end }

// Reposition places a file at a position of the log with the given id, where the caller
// has found the same checksums. It reports whether the file has moved.
func (t *Tracker) Reposition(id string, at batch.Position, changeCounter uint32) (moved bool, err error) {
	if err := errors.Join(t.Bind(id), t.storage.DropFloor()); err != nil {
		return false, err
	}
	t.Rewind(false)
	return true, t.Restart(at, t.state.Cursor, changeCounter)
}

// LowerFloor comes before a Rebase onto head. The floor may count sealed batches whose
// numbers are about to be used again.
func (t *Tracker) LowerFloor(head batch.Info) error {
	if t.storage.Floor().Holds(head) {
		return t.storage.SetFloor(sidefile.Floor(head.Last) + 1)
	}
	return nil
}

// Rebase places the file at head, whose checksums are in Storage. The caller then cuts a
// batch of every page that differs, and covers the count of commits that Rebase returns.
func (t *Tracker) Rebase(head batch.Info, changeCounter uint32) (commits uint64, err error) {
	// No salt is all ones for long, so until that cut succeeds a seal compares every page.
	// Frame 0 would tell the next open that head is checkpointed, though a power cut can
	// still take it from the WAL.
	err = t.Restart(head.Position(), wal.Cursor{Salt: 1<<64 - 1, Frame: 1}, changeCounter)
	return t.state.SealedCommits, err
}

// MustRescue reports whether a file may hold commits that the log up to head does not,
// so that a copy must be saved before the file is overwritten.
func (t *Tracker) MustRescue(remedy Remedy, file wal.Header, head batch.Header) bool {
	// A database of one page has no tables, and so nothing to lose.
	return file.PageCount > 1 &&
		(remedy != Overwrite || !t.Known() || !t.AtRest(file.Cursor) || !t.state.Ahead.Within(head))
}

// Rewind comes before the file's history is replaced. If the file was rescued, or a
// commit may still be waiting, it tells connections that the commits past Durable are lost.
func (t *Tracker) Rewind(rescued bool) {
	if rescued || t.control.Commits.Load() > t.control.Durable.Load() {
		t.control.DurableAtRewind.Store(t.control.Durable.Load())
		t.control.Rewinds.Add(1)
	}
}

// Overwritten is Restart for a file whose own commits are all gone.
func (t *Tracker) Overwritten(at batch.Position, end wal.Cursor, changeCounter uint32) error {
	t.state.SealedCommits, t.restored = t.control.Commits.Load(), 0
	return t.Restart(at, end, changeCounter)
}

// Restart places the file at a position, with an empty spool. Its WAL ends at end, and its
// checksums are in Storage. The caller has dropped or lowered the floor. changeCounter is
// SQLite's at that position, by which the next open tells an old copy from an outside write.
func (t *Tracker) Restart(at batch.Position, end wal.Cursor, changeCounter uint32) error {
	t.state = sidefile.State{ID: t.identity.ID, Shipped: at, Sealed: at, Cursor: end, ChangeCounter: changeCounter,
		SealedCommits: t.state.SealedCommits, Inode: t.db.Inode()}
	t.tracking, t.open = Known, nil
	t.damaged, t.replacement, t.adoptOnto = false, Replacement{}, 0
	t.evidence.discard()
	t.clearAhead()
	err := t.clearSpool()
	t.publish(nil)
	return err
}
