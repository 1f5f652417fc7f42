package sidefile

import (
	"math"

	"github.com/walrust-go/walrust/internal/ltx/batch"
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

// FirstPageHash is the hash for Baseline.FirstPage.
func FirstPageHash(page []byte) uint64 { return batch.PageSum(1, page).Hash }

// FindSwap compares the main file, whose first page is given, with what the last run saved. It
// must be called before SQLite reads the database. A changed first page over a WAL with frames may
// also be damage that this WAL would repair, so it counts as a swap only with expected.
func (f *Files) FindSwap(run LastRun, firstPage []byte, expected bool) (Swap, error) {
	database, saved := f.Dir.database, run.State
	if openInThisProcess(database+"-shm") || lockedByAnotherProcess(database+"-shm") {
		return Swap{}, nil // SQLite has the file and its WAL open together
	}
	header, hash := dbpage.Header(firstPage), FirstPageHash(firstPage)
	// Only checkpoints write the main file, so its first page is the baseline or one from the WAL.
	ownPage := hash == saved.Baseline.FirstPage
	log, err := wal.Summarize(database+"-wal", func(page []byte) { ownPage = ownPage || FirstPageHash(page) == hash })
	if err != nil {
		return Swap{}, err
	}
	// A copy of the whole volume gives every file a new inode, and a rename only the database.
	renamed := saved.Inode != 0 && saved.Inode != StampOf(database).Inode && saved.StateInode == f.Cache.stateInode
	noPowerCut := saved.Boot != "" && saved.Boot == bootID()
	chain := f.Journal.Follow(saved.Cursor, 0)
	ownWAL := log.Passed(saved.Cursor.Salt1(), 0) || chain.Reaches(wal.Cursor{Salt: log.Salt, Frame: math.MaxUint32})
	// An empty WAL draws a new salt at its first write, which leaves the main file as it was.
	sameWAL := log.Salt == saved.Baseline.Salt || (saved.Cursor.Frame == 0 && chain.Pages.Count() == 0 && chain.Reaches(log.Cursor))
	hasBaseline := saved.Baseline.FirstPage != 0 && sameWAL

	switch {
	case !header.InWALMode() || header.PageSize() != saved.Sealed.PageSize:
		stale := log.Frame > 0 && (!header.InWALMode() || header.PageSize() != log.PageSize)
		return Swap{Proven: true, OtherFormat: true, StaleWAL: stale}, nil
	case saved.Clean != nil: // the main file held every commit, and was synced
		return Swap{Proven: true}, nil
	case log.Frame == 0:
		return Swap{Proven: (renamed && !ownPage) || (saved.Cursor.Frame == 0 && noPowerCut)}, nil
	case !ownWAL: // the new file may have brought its own
		return Swap{Proven: renamed}, nil
	case ownPage:
		return Swap{}, nil
	case hasBaseline && (renamed || (expected && noPowerCut)):
		return Swap{Proven: true, StaleWAL: true}, nil
	}
	return Swap{StaleWAL: renamed}, nil
}
