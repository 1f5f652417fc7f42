package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"os"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// The journal carries the link between file and log across WAL restarts. The
// writer that restarts the WAL, in whichever process, appends a framed record:
//
//	old salt (8) | new salt (8) | old frame count (4) | board's commit count (8) | page numbers (4 each)
//
// A record with no frames says that an empty WAL may go by a second salt: SQLite
// draws one at a connection's first write. A lost record breaks the chain, and
// the next seal then compares every page.
const (
	journalFile        = "journal"
	journalRecordBytes = 28
)

// Restarted records that the WAL of the database at path went from old to
// newSalt. The caller holds the write lock, and has written no frame since.
func Restarted(path string, memory wal.Memory, old wal.Cursor, newSalt, commits uint64) error {
	var pages pageSet
	if err := wal.NewIndex(memory).EachPgno(0, old.Frame, pages.add); err != nil {
		return err
	}
	b := binary.BigEndian.AppendUint64(nil, old.Salt)
	b = binary.BigEndian.AppendUint64(b, newSalt)
	b = binary.BigEndian.AppendUint32(b, old.Frame)
	b = binary.BigEndian.AppendUint64(b, commits)
	for pgno := range pages.ascending {
		b = binary.BigEndian.AppendUint32(b, pgno)
	}
	file, err := os.OpenFile(sidecar(SideDir(path)).path(journalFile), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	_, err = file.Write(frame(b))
	return errors.Join(err, file.Close())
}

// trail is how far the journal leads from a cursor.
type trail struct {
	salts   []uint64 // that the WAL may have now
	frame   uint32   // of that WAL, already sealed
	commits uint64   // the board's count at that frame
	pages   pageSet  // written in the WALs since restarted
	records int
}

func (f *File) followJournal(from wal.Cursor) trail {
	t := trail{salts: []uint64{from.Salt}, frame: from.Frame, commits: f.state.Commits}
	file, err := os.Open(f.dir.path(journalFile))
	if err != nil {
		return t
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return t
	}
	t.records = 1 // even a torn journal is to be cleared
	for r := bufio.NewReader(file); ; t.records++ {
		b := unframe(r, info.Size())
		if len(b) < journalRecordBytes {
			return t
		}
		oldSalt, newSalt, frames := binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:]), binary.BigEndian.Uint32(b[16:])
		if !slices.Contains(t.salts, oldSalt) || frames < t.frame {
			continue
		}
		if frames > 0 {
			t.salts = t.salts[:0]
		}
		unsealed := frames > t.frame
		t.salts, t.frame, t.commits = append(t.salts, newSalt), 0, binary.BigEndian.Uint64(b[20:])
		for b = b[journalRecordBytes:]; unsealed && len(b) >= 4; b = b[4:] {
			t.pages.add(binary.BigEndian.Uint32(b))
		}
	}
}

// Journaled reports whether the journal of the database at path leads across a restart
// from one cursor to the other, and lists all of pgnos on the way.
func Journaled(path string, from, to wal.Cursor, pgnos []uint32) bool {
	t := (&File{dir: sidecar(SideDir(path))}).followJournal(from)
	return from.Salt != to.Salt && t.reaches(to) && !slices.ContainsFunc(pgnos, func(pgno uint32) bool { return !t.pages.has(pgno) })
}

// reaches reports whether the trail leads into the WAL that ends at end.
func (t *trail) reaches(end wal.Cursor) bool {
	return slices.Contains(t.salts, end.Salt) && end.Frame >= t.frame
}

// clearJournal drops the records behind a seal. Its caller has the WAL pinned,
// which keeps writers from adding one unless the WAL is empty.
func (f *File) clearJournal(t trail, v wal.View) {
	if t.records > 0 && (v.Frame > 0 || t.records > maxSpentRecords) {
		_ = os.Truncate(f.dir.path(journalFile), 0) // records left behind match no later salt
	}
}

// maxSpentRecords is when the journal is cleared even at the risk of one scan.
const maxSpentRecords = 1000

// Backlog returns the size of the pages that the next seal must read, leaving out
// those in the present WAL.
func (f *File) Backlog() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.followJournal(f.state.Cursor)
	return int64(t.pages.count()) * int64(f.state.Sealed.PageSize)
}
