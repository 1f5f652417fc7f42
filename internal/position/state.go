package position

import (
	"errors"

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
	// OutsideWrite says that the spooled change was made without the shim while the node
	// was down, and may really be an old copy of the database.
	OutsideWrite bool
	// Unconfirmed says that batches have left the spool since the last Confirm.
	Unconfirmed bool
	Ahead       sidefile.Ahead
	Hash        uint64 // of the file at Sealed, or at Ahead
}

// Empty reports whether the file has no pages.
func (s State) Empty() bool { return s.Tracking == Known && s.Sealed.Next == 0 }
