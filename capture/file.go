// Package capture keeps one database file in step with a run of batches: it
// seals local commits into batches, and applies batches to the live file.
//
// The database is its own queue. Between seals only the numbers of the changed
// pages are kept, and a seal reads each such page once, from a pinned snapshot.
package capture

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Conn is a private connection to the database through the host's SQLite.
type Conn interface {
	wal.Handle
	// Query runs SQL and returns its last row, with columns joined by "|".
	Query(sql string) (string, error)
	Close() error
}

var (
	// ErrNotDatabase is how a Conn says that SQLite cannot read the file.
	ErrNotDatabase = errors.New("the file is not a SQLite database, or is encrypted or damaged")
	// ErrUnsealed says that the file has commits that no batch holds yet.
	ErrUnsealed = errors.New("the file has changed locally")
)

// Tracking says how much is known about the file's place in the log.
type Tracking int

const (
	// PositionKnown files equal the log at State.Shipped, plus their tail. An empty file
	// is linked, before the first batch.
	PositionKnown Tracking = iota
	// PositionLost files belong to the log, at a place that has been lost.
	PositionLost
	// Foreign files have data and no record of any log.
	Foreign
)

// State is what the shipper decides by.
type State struct {
	ID       string // of the log that the file is bound to
	Tracking Tracking
	// Shipped is the last position seen in the log. Sealed lies Tail batches on.
	Shipped, Sealed batch.Position
	Spooled         int
	FirstSpooled    batch.Info // of the tail
	SpoolBytes      int64
	// WALSalt and WALFrame say where the WAL ended at Sealed.
	WALSalt, WALFrame uint32
	// LedLast says that this file's node led at Shipped, so a tail may be shipped.
	LedLast bool
	// OutsideWrite says that the tail was made without the shim while the node was
	// down, and may be an old copy of the database in disguise.
	OutsideWrite bool
	// Unconfirmed says that batches have left the tail since the last Confirm.
	Unconfirmed bool
	Ahead       Ahead
	Hash        uint64 // of the file at Sealed, or at Ahead
}

// Empty reports whether the file has no pages.
func (s State) Empty() bool { return s.Tracking == PositionKnown && s.Sealed.Next == 0 }

// Config ties a File to its surroundings.
type Config struct {
	Path         string
	Control      *shm.Database
	Connect      func() (Conn, error)
	MaxUnshipped int64
	// Tail is the node's tail of this database, or nil without a peer link.
	Tail *tail.Log
	// Idle reports whether no process has a connection to the database.
	Idle func() bool
	// Changed is called after each change, one call at a time.
	Changed func(State)
}

// File is a database file and its side files. Only the process that runs the
// database has one. It is safe for concurrent use. No method waits for the network
// while it holds mu, because opens, closes and a shutdown all need that lock.
type File struct {
	Config
	dir   sidecar
	spool spool
	cache *cache

	mu       sync.Mutex
	conn     Conn    // nil until there is a file
	db       *wal.DB // nil until the file is in WAL mode
	identity identity
	place    Tracking
	parked   bool
	state    savedState
	sums     batch.Sums // at state.Sealed, or at state.Ahead
	// found is where the WAL ended at Open. While trusted, it and the floor may
	// prove that the file holds everything that its node shipped. A file that has
	// been in hand since then needs no proof.
	found           wal.Cursor
	trusted, inHand bool
	// unfenced says that a batch which the node sent before it stopped may yet land,
	// with commits that a power cut took from the file. Until the log is fenced the
	// WAL must not restart, or it would seem to have passed that batch.
	unfenced bool
	// scanned is the sum of a file that is not linked, as of state.Cursor.
	scanned batch.Sum

	streaming    atomic.Bool
	open         *openBatch // on a leader
	streamed     streamed   // on a follower
	checkpointAt uint32

	stuckAt    uint64 // Commits when a commit was last seen in progress
	stuckSince time.Time
}

// State returns the file's standing.
func (f *File) State() State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stateLocked()
}

func (f *File) stateLocked() State {
	s := State{
		ID: f.identity.ID, Tracking: f.place, Shipped: f.state.Shipped, Sealed: f.state.Sealed,
		Spooled: len(f.spool.entries), SpoolBytes: f.spool.bytes,
		WALSalt: f.state.Cursor.Salt1(), WALFrame: f.state.Cursor.Frame,
		LedLast: f.origin() != 0, OutsideWrite: f.state.Doubtful, Unconfirmed: f.state.Unconfirmed, Ahead: f.state.Ahead, Hash: f.sums.Total().Hash,
	}
	if s.Spooled > 0 {
		s.FirstSpooled = f.spool.entries[0].info
	}
	return s
}

// origin returns the epoch that new commits belong to, or 0 if the file's node
// was not the last to lead.
func (f *File) origin() uint64 {
	epochs := f.identity.Epochs
	if f.state.Shipped.Next == 0 && len(epochs) > 0 {
		return epochs[len(epochs)-1]
	}
	if slices.Contains(epochs, f.state.Shipped.Epoch) {
		return f.state.Shipped.Epoch
	}
	return 0
}

// changed saves and announces the state. pgnos are the pages whose sums changed.
func (f *File) changed(pgnos []uint32) {
	if f.place == PositionKnown {
		f.cache.save(f.state, &f.sums, pgnos)
		if f.Tail != nil && !f.state.Unconfirmed {
			f.Tail.Trim(f.state.Shipped)
		}
	}
	f.Control.Batches.Store(uint64(f.state.Sealed.Next))
	f.Control.Sealed.Store(f.state.Commits)
	f.Control.Pressure.Store(uint64(f.spool.bytes * 1000 / f.MaxUnshipped))
	f.Changed(f.stateLocked())
}

// Bind durably ties the file to the log with the given identity.
func (f *File) Bind(id string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bind(id)
}

func (f *File) bind(id string) error {
	if f.identity.ID == id && f.place != Foreign {
		return nil
	}
	if err := f.saveIdentity(identity{ID: id}); err != nil {
		return err
	}
	if f.state.ID = id; f.place == Foreign {
		f.place = PositionLost
	}
	f.changed(nil)
	return nil
}

// maxEpochs bounds the record of epochs whose fence may or may not have landed.
const maxEpochs = 64

// RecordEpoch durably records that the file's node is about to write the log in epoch.
func (f *File) RecordEpoch(epoch uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if slices.Contains(f.identity.Epochs, epoch) {
		return nil
	}
	epochs := slices.DeleteFunc(slices.Clone(f.identity.Epochs), func(e uint64) bool { return e < f.state.Shipped.Epoch })
	if len(epochs) == maxEpochs {
		epochs = slices.Delete(epochs, 1, 2) // the first may be the epoch of the head
	}
	return f.saveIdentity(identity{ID: f.identity.ID, Epochs: append(epochs, epoch)})
}

func (f *File) saveIdentity(next identity) error {
	if err := f.dir.saveIdentity(next); err != nil {
		return err
	}
	f.identity = next
	return nil
}

// Shipped drops the first batch of the tail, which the log holds as info. It fails,
// and changes nothing, if that batch is no longer the first.
func (f *File) Shipped(info batch.Info) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.spool.entries) == 0 || f.spool.entries[0].info.First != info.First {
		return errSpoolDropped
	}
	f.state.Shipped, f.state.Unconfirmed = info.Position(), true
	if len(f.spool.entries) == 1 {
		f.state.Sealed = f.state.Shipped
	}
	remove := f.spool.pop()
	f.changed(nil)
	remove()
	return nil
}

// Confirm says that State.Shipped is part of the log's one history, which
// acknowledges the commits up to there. It does nothing if the file has lost its link
// since the caller looked.
func (f *File) Confirm() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.place != PositionKnown {
		return
	}
	if len(f.spool.entries) == 0 {
		shm.Raise(&f.Control.Durable, f.state.Commits)
	} else if gate := f.Control.Gate.Load(); gate != 0 && f.state.Shipped.Origin == gate {
		shm.Raise(&f.Control.Durable, f.state.Shipped.Serial)
	}
	if f.unfenced = f.unfenced && f.origin() != 0; !f.unfenced {
		f.Control.PositionVerified.Store(1)
	}
	f.trusted, f.inHand = false, false
	if f.state.Unconfirmed {
		f.state.Unconfirmed = false
		f.changed(nil)
	}
}

// SetGate lets commits through while the node holds epoch. 0 closes the gate.
func (f *File) SetGate(epoch uint64) {
	if epoch != 0 {
		f.beginLeading(epoch)
		f.Control.Following.Store(0)
	}
	f.Control.Gate.Store(epoch)
}

// beginLeading keeps serials rising through one epoch when a database is closed
// and opened again, which clears its board. A serial used twice would have Confirm
// acknowledge a new commit on the strength of an old batch.
func (f *File) beginLeading(epoch uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unfenced {
		f.unfenced = false
		f.Control.PositionVerified.Store(1)
	}
	if last := f.state.Sealed; last.Origin == epoch && last.Serial > f.state.Commits {
		skipped := last.Serial - f.state.Commits
		f.Control.Commits.Add(skipped)
		f.Control.Durable.Add(skipped)
		f.state.Commits += skipped
		f.changed(nil)
	}
}
