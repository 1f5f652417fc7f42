package capture

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Open takes charge of a database and works out, from local files alone, how it
// stands to the log.
func Open(config Config) (*File, error) {
	dir := sidecar(SideDir(config.Path))
	f := &File{Config: config, dir: dir, spool: spool{dir: dir}}
	var err error
	if f.identity, err = dir.loadIdentity(); err != nil {
		return nil, err
	}
	if f.cache, err = openCache(dir); err != nil {
		return nil, err
	}
	_ = os.RemoveAll(dir.path(tempDir))
	if err := f.examine(); err != nil {
		return nil, errors.Join(err, f.disconnect(), f.cache.close())
	}
	f.opened()
	return f, nil
}

func (f *File) opened() {
	if f.place != PositionKnown {
		f.SetGate(0)
		f.Control.PositionVerified.Store(0)
	}
	if f.state.Ahead.Epoch != 0 {
		f.Control.ShowsUnsafe.Store(1)
	}
	f.state.Clean, f.parked = nil, false
	f.changed(nil)
	f.Control.Examined.Store(true)
	f.Control.Parked.Store(false)
}

func (f *File) examine() error {
	f.open, f.streamed = nil, streamed{}
	if !f.Control.Examined.Load() {
		f.SetGate(0)
	}
	saved, ok := f.cache.loadState()
	ok = ok && saved.ID == f.identity.ID
	// Read before SQLite touches the files.
	untouched := ok && saved.Clean != nil && saved.Clean.WAL == stampOf(f.Path+"-wal")
	unchanged := untouched && saved.Clean.Database == stampOf(f.Path)
	f.unfenced = !unchanged && f.Control.PositionVerified.Load() == 0
	replaced := ok && saved.Inode != 0 && saved.Inode != stampOf(f.Path).Inode

	hasData, err := f.connect(ok && saved.Sealed.Next > 0)
	if errors.Is(err, ErrNotDatabase) && f.identity.ID != "" && !f.Control.Examined.Load() {
		hasData, err = false, f.setAsideDatabase()
	}
	switch {
	case err != nil:
		return err
	case !hasData:
		f.state, f.sums = savedState{ID: f.identity.ID, Commits: f.Control.Commits.Load()}, batch.Sums{}
		return errors.Join(f.dropFloor(), f.dir.setAsideSpool())
	case f.identity.ID == "" || f.db == nil:
		f.place = Foreign
		return f.noteFound()
	}
	if err := f.noteFound(); err != nil {
		return err
	}
	f.state = saved
	sumsKnown := ok && f.loadTail()
	if sumsKnown && f.Control.Examined.Load() && !f.diedApplying() {
		f.recognizeAgain()
		return nil // the machine has been up, and the database open, all along
	}
	f.SetGate(0)
	return f.db.Read(func(v wal.View) error {
		if sumsKnown && unchanged && v.Frame == 0 {
			f.recognizeAgain()
			return f.resume(v)
		}
		// A file that changed while its WAL lay untouched was not changed by SQLite.
		return f.compare(v, sumsKnown, replaced || untouched)
	})
}

// diedApplying reports whether a follower's last process may have written a piece
// to the WAL and not recorded it.
func (f *File) diedApplying() bool {
	h, err := f.db.Header()
	return f.Tail != nil && f.origin() == 0 && (err != nil || h.Cursor != f.state.Cursor)
}

// recognizeAgain recovers what the saved state does not hold about a file that is ahead.
func (f *File) recognizeAgain() {
	if f.state.Ahead.Epoch != 0 {
		f.recognize(f.sums.Total())
	}
}

func (f *File) noteFound() error {
	if f.db == nil {
		return nil
	}
	h, err := f.db.Header()
	f.found, f.trusted = h.Cursor, err == nil
	return err
}

// loadTail loads the spool and the checksums, and reports whether they are whole.
// The spool's pages make up for checksums that a crash kept from being saved.
func (f *File) loadTail() bool {
	sealed := f.state.Sealed
	f.sums = f.cache.loadSums(cmp.Or(f.state.Ahead.PageCount, sealed.PageCount))
	f.cache.stale = f.sums.Total() != f.state.Sum
	err := f.spool.load(f.state.Shipped, sealed, func(pgno uint32, page []byte) error {
		if f.cache.stale && pgno <= sealed.PageCount {
			f.sums.Set(pgno, batch.PageSum(pgno, page))
		}
		return nil
	})
	return err == nil && f.sums.Total() == f.state.Sum
}

// resume starts counting commits afresh from a file that equals state.Sealed.
func (f *File) resume(v wal.View) error {
	f.state.Cursor, f.state.Commits, f.state.Inode = v.Cursor, f.Control.Commits.Load(), stampOf(f.Path).Inode
	f.state.Counter = changeCounter(v)
	return os.RemoveAll(f.dir.path(journalFile))
}

// compare reads the whole file. What differs from the last batch becomes a tail
// only with proof that the file is ahead of that batch: shipping a file that is
// behind would undo acknowledged commits.
func (f *File) compare(v wal.View, sumsKnown, tampered bool) error {
	actual, err := scan(v)
	if err != nil {
		return err
	}
	if sumsKnown && actual.Total() == f.sums.Total() {
		f.recognizeAgain()
		return f.resume(v)
	}
	if f.state.ID == f.identity.ID && f.state.Shipped == f.state.Sealed && f.recognize(actual.Total()) {
		f.sums, f.cache.stale = actual, true
		return f.resume(v)
	}
	t := f.followJournal(f.state.Cursor)
	if tampered {
		f.trusted = false
	}
	if !sumsKnown || tampered || !t.leadsTo(v.Cursor) || (f.state.Sealed.Next > 0 && v.PageSize != f.state.Sealed.PageSize) {
		return f.drift()
	}

	from := uint32(0)
	if t.reaches(v.Cursor) {
		from = t.frame
	}
	if err := v.EachPgno(from, t.pages.add); err != nil {
		return err
	}
	var differing pageSet
	explained := true
	for i := range v.PageCount {
		if actual.Get(i+1) != f.sums.Get(i+1) {
			differing.add(i + 1)
			explained = explained && (t.pages.has(i+1) || f.state.Sealed.Next == 0)
		}
	}
	serial := t.commits
	if explained {
		count, err := v.CountCommits(from)
		if err != nil {
			return err
		}
		serial += count
	} else if (v.Frame > 0 && t.reaches(v.Cursor)) || changeCounter(v) < f.state.Counter || !f.intact() {
		// SQLite cannot have changed a page past a WAL that is still the one we left.
		f.trusted = false
		return f.drift()
	} else {
		f.state.Doubtful = f.state.Doubtful || len(f.spool.entries) == 0
	}
	// The count above can fall short. A piece that this file has passed knows better.
	if f.origin() != 0 {
		f.reviewOwnPieces(func(p tail.Record) {
			if p.Sum() == actual.Total() || (explained && p.WALSalt == v.Salt1() && p.WALFrame <= v.Frame) {
				serial = max(serial, p.Serial)
			}
		})
	}
	if err := f.cut(v, &differing, max(serial, f.state.Sealed.Serial), f.Control.Commits.Load()); err != nil {
		return fmt.Errorf("capture the commits left from the last run: %w", err)
	}
	return f.resume(v)
}

// leadsTo reports whether a file whose WAL ends at end holds all that the trail does.
func (t *trail) leadsTo(end wal.Cursor) bool {
	if t.frame == 0 && end.Frame == 0 {
		return true // everything sealed had been checkpointed
	}
	return (end.Salt != 0 && t.reaches(end)) || slices.ContainsFunc(t.salts, func(salt uint64) bool {
		return end.Passed(wal.Cursor{Salt: salt}.Salt1(), t.frame)
	})
}

const changeCounterOffset = 24

// changeCounter reads a number that SQLite raises whenever it writes the first
// page. A backup of the database starts again from 1.
func changeCounter(v wal.View) uint32 {
	page := make([]byte, v.PageSize)
	if v.ReadPage(1, page) != nil {
		return 0
	}
	return binary.BigEndian.Uint32(page[changeCounterOffset:])
}

func (f *File) intact() bool {
	result, err := f.conn.Query("PRAGMA quick_check(1)")
	// Other errors come from the application's own collations and modules.
	return result == "ok" || (err != nil && !errors.Is(err, ErrNotDatabase))
}

// drift gives up the saved link. The file may lack what the spool holds.
func (f *File) drift() error {
	f.place, f.spool.entries, f.spool.bytes, f.open, f.streamed = PositionLost, nil, 0, nil, streamed{}
	f.state = savedState{Shipped: f.state.Shipped, Commits: f.Control.Commits.Load()}
	return errors.Join(f.dir.setAsideSpool(), f.cache.drop())
}

// cleanStop records the files as a clean stop left them. The empty WAL is a
// witness: any SQLite that opens the database removes or rewrites it.
type cleanStop struct{ Database, WAL stamp }

// Close lets go of the database. With last, no other process has it open, and
// Close records a clean stop so that the next Open need not read the file.
func (f *File) Close(last bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var err error
	if last && f.db != nil && f.place == PositionKnown {
		err = f.stopCleanly()
	}
	if err = errors.Join(err, f.disconnect()); last && f.state.Clean != nil {
		err = errors.Join(err, f.spool.sync(), f.cache.sync())
	}
	if len(f.spool.entries) > 0 && last {
		report.Errorf("%s: commits that are not in the bucket stay on this disk, and ship when it is next opened", f.Path)
	}
	return errors.Join(err, f.cache.close())
}
