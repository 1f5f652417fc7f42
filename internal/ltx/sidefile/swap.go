package sidefile

import (
	"github.com/cespare/xxhash/v2"

	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// Swap is the evidence that somebody has put another file in the database's place since the
// last run. A file that is only behind, as after a power cut or without its WAL, shows none.
type Swap struct {
	// Proven says that any difference from the saved state was put there on purpose.
	Proven bool
	// OtherFormat says that the file has another journal mode or page size.
	OtherFormat bool
	// StaleWAL says that the WAL is the earlier file's, so that SQLite must not replay it.
	StaleWAL bool
}

// StartBytes is how much of the main file a Baseline covers. It is the largest page, and the most that a VFS is made to read at once.
const StartBytes = 64 << 10

// NewBaseline describes a main file by its first StartBytes, with zeros past its end. It leaves out the salt.
func NewBaseline(database string, start []byte) Baseline {
	return Baseline{FirstPage: xxhash.Sum64(start[:dbpage.Header(start).PageSize()]), Start: xxhash.Sum64(start), WAL: BirthOf(database + "-wal")}
}

// FindSwap compares the main file, whose first StartBytes are given, with what the last run saved.
// It must be called before SQLite reads the database. expected says that the operator has announced
// swaps. Without it a WAL is kept wherever it may be the file's own, or may repair it.
func (f *Files) FindSwap(run LastRun, start []byte, expected bool) (Swap, error) {
	database, saved := f.Dir.database, run.State
	if openInThisProcess(database+"-shm") || lockedByAnotherProcess(database+"-shm") {
		return Swap{}, nil // SQLite has the file and its WAL open together
	}
	header, now := dbpage.Header(start), NewBaseline(database, start)
	// Only checkpoints write the main file, so its first page is the baseline's or one from the WAL.
	ownPage := now.FirstPage == saved.Baseline.FirstPage
	log, err := wal.Summarize(database, func(page []byte) { ownPage = ownPage || xxhash.Sum64(page) == now.FirstPage })
	if err != nil {
		return Swap{}, err
	}
	// A copy of the whole volume makes every file anew, and a rename only the database.
	renamed := saved.Inode != 0 && saved.Inode != StampOf(database).Inode && saved.SavedIn.Born != 0 && saved.SavedIn == f.Cache.stateBirth
	noPowerCut := saved.Boot != "" && saved.Boot == bootID()
	chain := f.Journal.Follow(saved.Cursor, 0)
	// A backup may include a copy of this very WAL, from then or from now.
	ownWAL := now.WAL == saved.Baseline.WAL && (log.Passed(saved.Cursor.Salt1(), saved.Cursor.Frame) || chain.Reaches(log.Cursor))
	// An empty WAL draws a new salt at its first write, which leaves the main file as it was.
	sameWAL := log.Salt == saved.Baseline.Salt || (saved.Cursor.Frame == 0 && chain.Pages.Count() == 0 && chain.Reaches(log.Cursor))
	overwritten := noPowerCut && sameWAL && saved.Baseline.FirstPage != 0 &&
		(!ownPage || (log.NeverCheckpointed && now.Start != saved.Baseline.Start))

	switch {
	case !header.InWALMode() || header.PageSize() != saved.Sealed.PageSize:
		stale := log.Frame > 0 && (!header.InWALMode() || header.PageSize() != log.PageSize)
		return Swap{Proven: true, OtherFormat: true, StaleWAL: stale}, nil
	case saved.Clean != nil: // the main file held every commit, and was synced
		return Swap{Proven: true}, nil
	case log.Frame == 0:
		return Swap{Proven: renamed || (saved.Cursor.Frame == 0 && noPowerCut)}, nil
	case !ownWAL: // the new file may have brought its own
		return Swap{Proven: renamed}, nil
	case renamed && (expected || overwritten || !ownPage), expected && overwritten:
		return Swap{Proven: true, StaleWAL: true}, nil
	}
	return Swap{}, nil
}
