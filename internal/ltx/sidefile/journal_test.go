package sidefile

import (
	"encoding/hex"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/test/require"
)

// at returns a cursor in the WAL whose salt has counted up to salt1.
func at(salt1, frame uint32) wal.Cursor { return wal.Cursor{Salt: uint64(salt1) << 32, Frame: frame} }

// restart is a journal entry.
type restart struct {
	old, next wal.Cursor
	commits   uint64
	pgnos     []uint32
}

func writeJournal(t *testing.T, restarts ...restart) Journal {
	journal := newFiles(t).Journal
	for _, r := range restarts {
		var pages PageSet
		for _, pgno := range r.pgnos {
			pages.Add(pgno)
		}
		require.OK(t, journal.Append(r.old, r.next.Salt, r.commits, &pages))
	}
	return journal
}

func TestJournalFormat(t *testing.T) {
	journal := writeJournal(t, restart{at(1, 3), at(2, 0), 4, []uint32{256, 5}})
	const want = "0000000100000000" + "0000000200000000" + "00000003" + "0000000000000004" + "00000005" + "00000100"
	if got := hex.EncodeToString(read(t, journal.dir.path("journal"))[frameHeaderBytes:]); got != want {
		t.Errorf("the entry is %s", got)
	}
}

func TestJournalIsFollowedAsFarAsItChains(t *testing.T) {
	first, second := restart{at(1, 9), at(2, 0), 20, []uint32{1, 70}}, restart{at(2, 4), at(3, 0), 30, []uint32{2}}
	for _, c := range []struct {
		name            string
		restarts        []restart
		damageLast      bool
		reaches, misses wal.Cursor
		commits         uint64
		pgnos           []uint32
	}{
		{"no restart", nil, false, at(1, 5), at(1, 4), 10, nil},
		{"two restarts", []restart{first, second}, false, at(3, 0), at(2, 4), 30, []uint32{1, 2, 70}},
		{"a lost entry", []restart{second}, false, at(1, 5), at(3, 0), 10, nil},
		{"a damaged entry", []restart{first, second}, true, at(2, 0), at(3, 0), 20, []uint32{1, 70}},
		{"a WAL that was all sealed", []restart{{at(1, 5), at(2, 0), 10, []uint32{1}}}, false, at(2, 0), at(1, 5), 10, nil},
		{"a WAL shorter than what was sealed", []restart{{at(1, 4), at(2, 0), 9, nil}}, false, at(1, 5), at(2, 0), 10, nil},
		{"a second salt keeps the first", []restart{first, {at(2, 0), at(8, 0), 20, nil}}, false, at(2, 1), at(1, 9), 20, []uint32{1, 70}},
		{"a second salt", []restart{first, {at(2, 0), at(8, 0), 20, nil}}, false, at(8, 1), at(1, 9), 20, []uint32{1, 70}},
	} {
		t.Run(c.name, func(t *testing.T) {
			journal := writeJournal(t, c.restarts...)
			if c.damageLast {
				flipLastByte(t, journal.dir.path("journal"))
			}
			chain := journal.Follow(at(1, 5), 10)
			pgnos := slices.Collect(chain.Pages.Ascending)
			if !chain.Reaches(c.reaches) || chain.Reaches(c.misses) || chain.Commits != c.commits || !slices.Equal(pgnos, c.pgnos) {
				t.Errorf("the chain is %+v, with pages %v", chain, pgnos)
			}
		})
	}
}

// A writer may add an entry to the journal of an empty WAL even while that WAL is pinned.
func TestJournalIsTrimmedOnlyBehindFrames(t *testing.T) {
	journal := writeJournal(t, restart{at(1, 9), at(2, 0), 20, []uint32{1}})
	for _, end := range []wal.Cursor{at(2, 0), at(2, 1)} {
		journal.Trim(journal.Follow(at(1, 5), 0), end)
		if kept := Journaled(journal.dir.database, at(1, 5), end, []uint32{1}); kept != (end.Frame == 0) {
			t.Errorf("with %d frames, kept is %t", end.Frame, kept)
		}
	}
}
