package position

import (
	"slices"
	"sync/atomic"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Storage is what a Tracker needs of the side files. sidefile.Files documents each method.
type Storage interface {
	SaveIdentity(sidefile.Identity) error

	LastRun(id string) sidefile.LastRun
	LoadSealed(sidefile.State) (spooled []sidefile.Spooled, whole bool)
	SaveState(state sidefile.State, pgnos []uint32)
	DropState() error
	Sum() batch.Sum
	PageCount() uint32

	RemoveSpooled(batch.Number)
	ClearSpool() error
	RescueSpool() error

	Floor() sidefile.Floor
	SetFloor(sidefile.Floor) error
	DropFloor() error
}

// Database is what a Tracker asks about the database file.
type Database interface {
	// HasWAL reports whether the file has data, is in WAL mode and is connected.
	HasWAL() bool
	// WALEnd returns the end of the last commit. It needs HasWAL.
	WALEnd() (wal.Cursor, error)
	// Intact reports whether SQLite finds no damage. It reads the whole file.
	Intact() bool
	// Inode identifies the main file, or is 0 if there is none.
	Inode() uint64
	// Baseline describes the main file itself, whatever the WAL holds, or is zero if it cannot be read.
	Baseline() sidefile.Baseline
}

// Config ties a Tracker to its node.
type Config struct {
	// MaxUnshipped is the size of the spool, in bytes, at which writers are held back.
	MaxUnshipped int64
	// Tail is the node's tail of this database, or nil without a peer link.
	Tail *tail.Log
	// Changed is called after each change.
	Changed func(State)
}

// Tracker keeps one file's position in its log. Calls must come one at a time, except
// for SetGate and SetStreaming.
type Tracker struct {
	config  Config
	control *shm.Database
	storage Storage
	db      Database

	identity   sidefile.Identity
	tracking   Tracking
	state      sidefile.State
	spooled    []sidefile.Spooled // from state.Shipped to state.Sealed
	spoolBytes int64
	evidence   evidence
	// These are as in State. They are not saved, so a restart forgets a replacement.
	damaged     bool
	replacement Replacement
	adoptOnto   ltx.Checksum
	// restored is Facts.Restored, until the node leads or the file may have been replaced.
	restored ltx.Checksum
	// unfenced says that a batch which the node sent before it stopped may yet land,
	// with commits that a power cut took from the file. Until the log is fenced the
	// WAL must not restart, or it would seem to have passed that batch.
	unfenced bool

	streaming atomic.Bool
	open      *OpenBatch // on a leader; nil until the next batch has begun
	streamed  streamed   // on a follower
}

// NewTracker returns a tracker that has yet to examine its file: see BeginOpen.
func NewTracker(control *shm.Database, config Config, identity sidefile.Identity, storage Storage, db Database) *Tracker {
	return &Tracker{config: config, control: control, storage: storage, db: db, identity: identity}
}

// State returns the file's standing.
func (t *Tracker) State() State {
	s := State{
		ID: t.identity.ID, Tracking: t.tracking, Shipped: t.state.Shipped, Sealed: t.state.Sealed,
		Spooled: len(t.spooled), SpoolBytes: t.spoolBytes,
		WALSalt: t.state.Cursor.Salt1(), WALFrame: t.state.Cursor.Frame,
		LedLast: t.LedLast(), OutsideWrite: t.state.OutsideWrite, Unconfirmed: t.state.Unconfirmed,
		Ahead: t.state.Ahead, Hash: t.storage.Sum().Hash,
		Restored: t.restored != 0 && (!t.Known() || t.state.Shipped.Checksum == t.restored),
		Damaged:  t.damaged, Replacement: t.replacement, AdoptOnto: t.adoptOnto,
	}
	if s.Spooled > 0 {
		s.FirstSpooled = t.spooled[0].Info
	}
	return s
}

// Saved returns the state that goes into the side files.
func (t *Tracker) Saved() sidefile.State { return t.state }

// Spooled lists the batches from State.Shipped to State.Sealed. The caller must not change them.
func (t *Tracker) Spooled() []sidefile.Spooled { return t.spooled }

// FirstSpooled returns the batch to ship next. It fails if the spool has been emptied
// since the caller looked.
func (t *Tracker) FirstSpooled() (sidefile.Spooled, error) {
	if len(t.spooled) == 0 {
		return sidefile.Spooled{}, errSpoolDropped
	}
	return t.spooled[0], nil
}

// Known reports whether the file's position is Known.
func (t *Tracker) Known() bool { return t.tracking == Known }

// LedLast reports whether the file's node was the last to lead.
func (t *Tracker) LedLast() bool { return t.origin() != 0 }

// origin returns the epoch that new commits belong to, or 0 if the file's node was not
// the last to lead.
func (t *Tracker) origin() uint64 {
	epochs := t.identity.Epochs
	if t.state.Shipped.Next == 0 && len(epochs) > 0 {
		return epochs[len(epochs)-1]
	}
	if slices.Contains(epochs, t.state.Shipped.Epoch) {
		return t.state.Shipped.Epoch
	}
	return 0
}

// publish saves and announces the state. pgnos are the pages whose checksums changed.
func (t *Tracker) publish(pgnos []uint32) {
	if t.Known() {
		t.updateBaseline()
		t.storage.SaveState(t.state, pgnos)
		if t.config.Tail != nil && !t.state.Unconfirmed {
			t.config.Tail.Trim(t.state.Shipped)
		}
	}
	t.control.Batches.Store(uint64(t.state.Sealed.Next))
	t.control.Sealed.Store(t.state.SealedCommits)
	t.control.Pressure.Store(uint64(t.spoolBytes * shm.FullPressure / t.config.MaxUnshipped))
	t.config.Changed(t.State())
}

// updateBaseline describes the main file once for each WAL, and whenever the WAL is empty.
func (t *Tracker) updateBaseline() {
	if at := t.state.Cursor; at.Salt != t.state.Baseline.Salt || at.Frame == 0 {
		if baseline := t.db.Baseline(); baseline.FirstPage != 0 {
			baseline.Salt = at.Salt
			t.state.Baseline = baseline
		}
	}
}

func (t *Tracker) addSpooled(entries ...sidefile.Spooled) {
	for _, entry := range entries {
		t.spooled = append(t.spooled, entry)
		t.spoolBytes += entry.Bytes
	}
}

// forgetSpool empties the list of spooled batches, and leaves their files.
func (t *Tracker) forgetSpool() { t.spooled, t.spoolBytes = nil, 0 }

func (t *Tracker) clearSpool() error {
	t.forgetSpool()
	return t.storage.ClearSpool()
}

// Bind durably ties the file to the log with the given id.
func (t *Tracker) Bind(id string) error {
	if t.identity.ID == id && t.tracking != Foreign {
		return nil
	}
	if err := t.saveIdentity(sidefile.Identity{ID: id}); err != nil {
		return err
	}
	t.state.ID = id
	if t.tracking == Foreign {
		t.tracking = Lost
	}
	t.publish(nil)
	return nil
}

// maxEpochs bounds the list of epochs whose fence may or may not have landed.
const maxEpochs = 64

// RecordEpoch durably records that the file's node is about to write the log in epoch.
func (t *Tracker) RecordEpoch(epoch uint64) error {
	if slices.Contains(t.identity.Epochs, epoch) {
		return nil
	}
	epochs := slices.DeleteFunc(slices.Clone(t.identity.Epochs), func(e uint64) bool { return e < t.state.Shipped.Epoch })
	if len(epochs) == maxEpochs {
		epochs = slices.Delete(epochs, 1, 2) // the first may be the epoch of the head
	}
	return t.saveIdentity(sidefile.Identity{ID: t.identity.ID, Epochs: append(epochs, epoch)})
}

func (t *Tracker) saveIdentity(next sidefile.Identity) error {
	if err := t.storage.SaveIdentity(next); err != nil {
		return err
	}
	t.identity = next
	return nil
}

// Shipped drops the first spooled batch, which the log holds as info. It fails, and
// changes nothing, if that batch is no longer the first.
func (t *Tracker) Shipped(info batch.Info) error {
	if len(t.spooled) == 0 || t.spooled[0].First != info.First {
		return errSpoolDropped
	}
	t.state.Shipped, t.state.Unconfirmed = info.Position(), true
	if len(t.spooled) == 1 {
		t.state.Sealed = t.state.Shipped
	}
	t.spoolBytes -= t.spooled[0].Bytes
	t.spooled = t.spooled[1:]
	t.publish(nil)
	t.storage.RemoveSpooled(info.First) // only now that the saved state does not name it
	return nil
}

// Confirm says that State.Shipped is part of the log's one history, which acknowledges
// the commits up to there. It does nothing if the file has lost its position since the
// caller looked.
func (t *Tracker) Confirm() {
	if !t.Known() {
		return
	}
	if len(t.spooled) == 0 {
		shm.Raise(&t.control.Durable, t.state.SealedCommits)
	} else if fencedEpoch := t.control.FencedEpoch.Load(); fencedEpoch != 0 && t.state.Shipped.Origin == fencedEpoch {
		// Only a serial of the present epoch counts the same commits as the control block.
		shm.Raise(&t.control.Durable, t.state.Shipped.Serial)
	}
	t.unfenced = t.unfenced && t.LedLast()
	if !t.unfenced {
		t.control.PositionVerified.Store(1)
	}
	t.evidence.discard()
	if t.state.Unconfirmed {
		t.state.Unconfirmed = false
		t.publish(nil)
	}
}

// BeginLeading comes after the fence of epoch, and before SetGate opens the gate.
//
// It keeps serials rising through one epoch when a database is closed and opened again,
// which clears its control block. A serial used twice would have Confirm acknowledge a
// new commit on the strength of an old batch.
func (t *Tracker) BeginLeading(epoch uint64) {
	t.restored = 0
	if t.unfenced {
		t.unfenced = false
		t.control.PositionVerified.Store(1)
	}
	if last := t.state.Sealed; last.Origin == epoch && last.Serial > t.state.SealedCommits {
		skipped := last.Serial - t.state.SealedCommits
		t.control.Commits.Add(skipped)
		t.control.Durable.Add(skipped)
		t.state.SealedCommits += skipped
		t.publish(nil)
	}
}

// SetGate lets commits through while the node holds epoch. 0 closes the gate.
func (t *Tracker) SetGate(epoch uint64) {
	if epoch != 0 {
		t.control.Following.Store(0)
	}
	t.control.FencedEpoch.Store(epoch)
}

// suspend stops commits and WAL restarts until the position has been verified again.
func (t *Tracker) suspend() {
	t.SetGate(0)
	t.control.PositionVerified.Store(0)
}

// MayEmptyWAL reports whether the WAL is no longer needed as evidence of what the file holds.
func (t *Tracker) MayEmptyWAL() bool { return t.Known() && t.control.PositionVerified.Load() != 0 }
