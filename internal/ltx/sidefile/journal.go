package sidefile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"os"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Journal carries a database's position across WAL restarts. The writer that restarts
// the WAL, in whichever process, appends an entry with the pages of the old WAL. For a
// writer without the shim, package capture does so afterwards.
//
// An entry with no frames says that an empty WAL may go by a second salt: SQLite
// draws one at a connection's first write. A lost entry breaks the chain, and the
// next seal then compares every page.
type Journal struct{ dir Dir }

const (
	// entryHeaderBytes is the size of an entry before its page numbers.
	entryHeaderBytes = 28
	// maxSpentEntries is when the journal is cleared even at the risk of one scan.
	maxSpentEntries = 1000
)

// Restarted records that a database's WAL went from old to newSalt. The caller holds
// the write lock, and has written no frame since.
func Restarted(database string, memory wal.Memory, old wal.Cursor, newSalt, commits uint64) error {
	var pages PageSet
	if err := wal.NewIndex(memory).EachPgno(0, old.Frame, pages.Add); err != nil {
		return err
	}
	return Journal{Dir{database}}.Append(old, newSalt, commits, &pages)
}

// Journaled reports whether a database's journal leads across a restart from one
// cursor to the other, and lists all of pgnos on the way.
func Journaled(database string, from, to wal.Cursor, pgnos []uint32) bool {
	chain := Journal{Dir{database}}.Follow(from, 0)
	unlisted := func(pgno uint32) bool { return !chain.Pages.Has(pgno) }
	return from.Salt != to.Salt && chain.Reaches(to) && !slices.ContainsFunc(pgnos, unlisted)
}

// Append records that the WAL which ended at old, and held pages, has restarted as newSalt.
// A second entry for one restart does no harm.
func (j Journal) Append(old wal.Cursor, newSalt, commits uint64, pages *PageSet) error {
	b := binary.BigEndian.AppendUint64(nil, old.Salt)
	b = binary.BigEndian.AppendUint64(b, newSalt)
	b = binary.BigEndian.AppendUint32(b, old.Frame)
	b = binary.BigEndian.AppendUint64(b, commits)
	for pgno := range pages.Ascending {
		b = binary.BigEndian.AppendUint32(b, pgno)
	}
	file, err := durable.OpenFile(j.dir.path(journalFile), os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	if err != nil {
		return err
	}
	_, err = file.Write(frame(b))
	return errors.Join(err, file.Close())
}

// Follow reads the chain of restarts that begins at from, where the count of commits
// was the one given.
func (j Journal) Follow(from wal.Cursor, commits uint64) Chain {
	chain := ChainAt(from, commits)
	file, err := os.Open(j.dir.path(journalFile))
	if err != nil {
		return chain
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return chain
	}
	chain.entries = 1 // even a torn journal is to be cleared
	for r := bufio.NewReader(file); ; chain.entries++ {
		entry := unframe(r, info.Size())
		if len(entry) < entryHeaderBytes {
			return chain
		}
		chain.extend(entry)
	}
}

// Trim drops the entries of a chain that has been sealed up to end. The caller has the
// WAL pinned, which keeps writers from adding an entry unless the WAL is empty.
func (j Journal) Trim(sealed Chain, end wal.Cursor) {
	if sealed.entries > 0 && (end.Frame > 0 || sealed.entries > maxSpentEntries) {
		_ = os.Truncate(j.dir.path(journalFile), 0) // entries left behind match no later salt
	}
}

// Remove deletes the journal.
func (j Journal) Remove() error { return os.RemoveAll(j.dir.path(journalFile)) }

// Chain is a run of WAL restarts, followed from a cursor as far as the journal leads.
type Chain struct {
	Frame   uint32  // how much of the last WAL lies before the starting cursor
	Commits uint64  // the control block's count at Frame
	Pages   PageSet // written in the earlier WALs

	salts   []uint64 // that the last WAL may have
	entries int      // in the journal, on the chain or not
}

// ChainAt returns the chain of no restarts.
func ChainAt(from wal.Cursor, commits uint64) Chain {
	return Chain{salts: []uint64{from.Salt}, Frame: from.Frame, Commits: commits}
}

// extend adds a journal entry, if it is of the chain's last WAL.
func (c *Chain) extend(entry []byte) {
	oldSalt, newSalt, frames := binary.BigEndian.Uint64(entry), binary.BigEndian.Uint64(entry[8:]), binary.BigEndian.Uint32(entry[16:])
	if !slices.Contains(c.salts, oldSalt) || frames < c.Frame {
		return
	}
	if frames > 0 {
		c.salts = c.salts[:0]
	}
	unsealed := frames > c.Frame
	c.salts, c.Frame, c.Commits = append(c.salts, newSalt), 0, binary.BigEndian.Uint64(entry[20:])
	for pgnos := entry[entryHeaderBytes:]; unsealed && len(pgnos) >= 4; pgnos = pgnos[4:] {
		c.Pages.Add(binary.BigEndian.Uint32(pgnos))
	}
}

// Reaches reports whether the chain leads into the WAL that ends at end.
func (c *Chain) Reaches(end wal.Cursor) bool {
	return slices.Contains(c.salts, end.Salt) && end.Frame >= c.Frame
}

// HeldBy reports whether a database whose WAL ends at end holds every commit up to the
// end of the chain. Unlike Reaches, it allows restarts that the journal lacks.
func (c *Chain) HeldBy(end wal.Cursor) bool {
	if c.Frame == 0 && end.Frame == 0 {
		return true // everything sealed had been checkpointed
	}
	return (end.Salt != 0 && c.Reaches(end)) || slices.ContainsFunc(c.salts, func(salt uint64) bool {
		return end.Passed(wal.Cursor{Salt: salt}.Salt1(), c.Frame)
	})
}
