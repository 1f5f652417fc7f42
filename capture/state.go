package capture

import (
	"errors"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/position"
)

// These are the terms of File's methods. Their own packages document them.
type (
	// State is the file's standing, which the shipper decides by.
	State = position.State
	// Ahead is how far streamed records have taken a follower's file past the log.
	Ahead = sidefile.Ahead
	// Lineage is what a file's WAL proves about the batch at the head of the log.
	Lineage = position.Lineage
	// Remedy says how Rebuild brings a file and the log together.
	Remedy = position.Remedy
)

// The values of State.Tracking.
const (
	PositionKnown = position.Known
	PositionLost  = position.Lost
	Foreign       = position.Foreign
)

// The values of Lineage.
const (
	Unknown = position.LineageUnknown
	Related = position.Related
	Holding = position.Holding
)

// The values of Remedy.
const (
	Overwrite     = position.Overwrite
	Rescue        = position.Rescue
	Rebase        = position.Rebase
	RescueToAdopt = position.RescueToAdopt
)

var (
	// ErrNotDatabase is how a Conn says that SQLite cannot read the file.
	ErrNotDatabase = errors.New("the file is not a SQLite database, or is encrypted or damaged")
	// ErrUnsealed says that the file has commits that no batch holds yet.
	ErrUnsealed = position.ErrUnsealed
	// ErrAhead says that a batch cannot be laid over the records that the file has applied.
	ErrAhead = position.ErrAhead
)
