package sidefile

import (
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// State is a database file's position in the log. Its JSON names, and those of the
// types in it, are a stored format.
type State struct {
	Format int
	ID     string // of the log
	// Shipped is the last position seen in the log. Sealed lies after the spooled batches.
	Shipped, Sealed batch.Position
	Cursor          wal.Cursor // where the WAL ended at Sealed, or at Ahead
	Sum             batch.Sum  // of the database at Cursor
	ChangeCounter   uint32     `json:"Counter"` // a value that SQLite's change counter has reached
	SealedCommits   uint64     `json:"Commits"` // the control block's Commits at Sealed
	// OutsideWrite says that the spooled batches hold a change made without the shim.
	OutsideWrite bool `json:"Doubtful"`
	// Unconfirmed says that Shipped is not yet known to be on the log's one history.
	Unconfirmed bool
	Ahead       Ahead      `json:",omitzero"`
	Inode       uint64     // of the main file
	Clean       *CleanStop `json:",omitempty"`
	Unattended  Unattended `json:",omitzero"`

	// The rest tells a swapped file from one that is behind. Older releases leave it out.
	Baseline Baseline `json:",omitzero"`
	SavedIn  Birth    `json:",omitzero"`  // of the file that this was saved in
	Boot     string   `json:",omitempty"` // the machine's boot id at that time
}

// Baseline describes the main file itself, at some time in the life of the WAL with that salt. It
// has hashes of the first page, and of the first StartBytes.
type Baseline struct {
	Salt, FirstPage, Start uint64
	WAL                    Birth `json:",omitzero"`
}

// CleanStop records the files as a clean stop left them. The empty WAL shows whether
// SQLite has opened the database since, because any SQLite removes or rewrites it.
type CleanStop struct{ Database, WAL Stamp }

// StampsOf returns the present stamps of a database and its WAL.
func StampsOf(database string) CleanStop {
	return CleanStop{Database: StampOf(database), WAL: StampOf(database + "-wal")}
}

// Ahead is how far streamed records have taken a follower's file past the log. The
// zero value means that the file is not ahead.
type Ahead struct {
	tail.Progress
	// OpenCommits counts the commits in the batch that is still open.
	OpenCommits uint64 `json:"Commits"`
	PageCount   uint32
}

// TXID is that of the last streamed commit, or 0.
func (a Ahead) TXID() uint64 { return uint64(a.Batch)*batch.Span + min(a.OpenCommits, batch.Span-1) }

// Within reports whether the history up to h holds all of the streamed commits.
func (a Ahead) Within(h batch.Header) bool {
	return a.Epoch == 0 || (h.Origin == a.Epoch && h.Serial >= a.Serial)
}

// LastRun is what the previous run left of a State, and how the files compare with it.
type LastRun struct {
	State State
	// Valid says that State is whole, and belongs to the log that the Identity names.
	Valid bool
	// Unchanged says that the database and its WAL are as a clean stop left them.
	Unchanged bool
	// NotBySQLite says that SQLite cannot have made any change that the database shows:
	// the file has been replaced, or its WAL has lain untouched since a clean stop.
	NotBySQLite bool
	// KeptCommits says that State.Unattended shows the database to hold all that was sealed.
	KeptCommits bool
}
