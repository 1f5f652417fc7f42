package position

import (
	"errors"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
)

var (
	// ErrUnsealed says that the file has commits that no batch holds yet.
	ErrUnsealed = errors.New("the file has changed locally")
	// ErrAhead says that a batch cannot be laid over the records that the file has applied.
	ErrAhead = errors.New("the file has streamed commits that the batch does not account for")

	// errSpoolDropped says that the batch which the shipper is sending has left the
	// spool. Any open can cause that, by waking a parked file that has changed.
	errSpoolDropped = errors.New("the file changed while it was closed, and its unshipped batches have been set aside; " +
		"it will be compared with the log")
)

// Tracking says how much is known about the file's position in the log.
type Tracking int

const (
	// Known files equal the log at State.Shipped, plus their spooled batches.
	// An empty file is Known, and stands before the first batch.
	Known Tracking = iota
	// Lost files belong to the log, at an unknown position.
	Lost
	// Foreign files have data and no record of any log.
	Foreign
)

// State is what the shipper decides by.
type State struct {
	ID       string // of the log that the file is bound to
	Tracking Tracking
	// Shipped is the last position seen in the log. Sealed lies Spooled batches further on.
	Shipped, Sealed batch.Position
	Spooled         int
	FirstSpooled    batch.Info
	SpoolBytes      int64
	// WALSalt and WALFrame say where the WAL ended at Sealed.
	WALSalt, WALFrame uint32
	// LedLast says that this file's node led at Shipped, so the spool may be shipped.
	LedLast bool
	// Restored says that the file is as a restore left it for this node, but for commits made
	// since without the shim. Those wait in the spool for the node to lead, or for the log to change.
	Restored bool
	// OutsideWrite says that the spooled change was made without the shim while the node
	// was down, and may really be an old copy of the database.
	OutsideWrite bool
	// Unconfirmed says that batches have left the spool since the last Confirm.
	Unconfirmed bool
	Ahead       sidefile.Ahead
	Hash        uint64 // of the file at Sealed, or at Ahead

	// Damaged says that SQLite cannot read a Foreign file, as after half a checkpoint.
	Damaged bool
	// Replacement is set from when an open finds a replaced file until that has a position again.
	Replacement Replacement
	// AdoptOnto is the checksum of the log's head while a rescued replacement waits for its node
	// to lead, and is otherwise 0.
	AdoptOnto ltx.Checksum
}

// Replacement describes a file that somebody seems to have put in the database's place.
type Replacement struct {
	Found bool
	// shipped and sealed are the checksums of the earlier file. They are 0 unless the
	// swap is proven, and the node has on_replace=adopt.
	shipped, sealed ltx.Checksum
}

// MayFollow reports whether the replacement may be shipped after head. The log must stand where
// the earlier file did. Otherwise the side files are old too, as on a volume restored from a
// snapshot, and shipping would undo commits that whoever swapped the file has never seen.
func (r Replacement) MayFollow(head batch.Info) bool {
	return r.shipped != 0 && (head.Post == r.shipped || head.Post == r.sealed)
}

// KeepsSpool reports whether the spooled batches may become part of the log.
func (s State) KeepsSpool() bool { return s.LedLast || s.Restored }

// Empty reports whether the file has no pages.
func (s State) Empty() bool { return s.Tracking == Known && s.Sealed.Next == 0 }
