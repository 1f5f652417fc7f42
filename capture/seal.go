package capture

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
)

var errWALGone = errors.New("the -wal file was deleted while the database was open, so this node takes no more writes: " +
	"restart the application. SQLite can do that itself after a program has opened and closed the database as a plain file")

var errTruncated = errors.New("the file was truncated while the database was open, so this node takes no more writes: " +
	"restart the application, and the file is restored from the log. " + emptyingAdvice)

// sealer cuts the file's new commits into batches in the spool.
type sealer struct {
	shared
	recorder *recorder

	stuckAt    uint64 // Commits when a commit was first seen in progress
	stuckSince time.Time
}

// seal spools a batch if the file has changed since the last one.
func (s *sealer) seal() error {
	if !s.tracker.Known() {
		return nil
	}
	s.countAbandonedCommit()
	s.watcher.Count()
	commits := s.control.Commits.Load()
	if !s.conn.HasWAL() {
		if s.control.Committing.Load() != 0 && commits == s.tracker.Saved().SealedCommits {
			return nil // the first transaction is still under way
		}
		hasData, err := s.conn.connect(s.tracker.LedLast())
		if err != nil {
			return err
		}
		hasFirstBatch := s.tracker.SealedWithoutWAL(hasData, commits)
		if !hasFirstBatch {
			return nil
		}
	}
	if err := s.checkFiles(); err != nil {
		s.tracker.SetGate(0)
		return err
	}
	end, err := s.conn.WALEnd()
	if err == nil && s.tracker.NeedsSeal(end, commits) {
		err = s.conn.wal.ReadCounted(s.control.Commits.Load, s.sealView)
	}
	if err != nil {
		return err
	}
	return s.conn.wal.RepairChecksums()
}

// checkFiles looks for a truncation first, because SQLite goes on to delete the WAL of an empty file.
func (s *sealer) checkFiles() error {
	if info, err := os.Stat(s.conn.path); err == nil && info.Size() == 0 {
		return errTruncated
	}
	if !s.conn.wal.InPlace() {
		return errWALGone
	}
	return nil
}

func (s *sealer) sealView(v wal.View, commits uint64) error {
	s.watcher.Reading(v)
	s.tracker.StreamBeforeSeal(v.Cursor, commits, func() error { return s.recorder.cut(v, commits) })
	chain := s.followJournal(s.tracker.Saved().Cursor)
	if !chain.Reaches(v.Cursor) {
		chain.Pages.AddRange(1, v.PageCount)
	} else if err := v.EachPgno(chain.Frame, chain.Pages.Add); err != nil {
		return err
	}
	if err := s.cut(v, &chain.Pages, commits, commits); err != nil {
		return err
	}
	s.side.Journal.Trim(chain, v.Cursor)
	s.watcher.JournalTrimmed()
	return nil
}

// cut seals those of the candidate pages that differ from the last batch. serial goes in
// the batch's header. commits is the control block's Commits that the batch makes sealed. The two
// are equal, except for commits from before a restart or a rebase, which had an earlier count.
func (s *sealer) cut(v wal.View, candidates *sidefile.PageSet, serial, commits uint64) error {
	s.watcher.Reading(v)
	candidates.AddRange(s.sums().PageCount()+1, v.PageCount)
	streamed := &sidefile.PageSet{}
	if open := s.tracker.OpenBatch(); open != nil {
		streamed = &open.Touched
		candidates.AddAll(streamed)
	}
	header := s.tracker.NextHeader(v.Header, serial, batch.Stamp(time.Now()))
	change := s.sums().Begin(v.PageCount)
	spooled, err := s.side.Spool.Write(header.First, func(w io.Writer, spillDir string) (batch.Info, error) {
		return change.Encode(w, header, spillDir, streamed.Has, func(offer batch.PageFunc) error {
			return s.watcher.ReadPages(v, candidates, offer)
		})
	})
	if err != nil {
		return err
	}
	cut := position.Cut{Batch: spooled, Unchanged: change.Empty(), Pgnos: change.Pgnos(),
		End: v.Cursor, Commits: commits, ChangeCounter: changeCounter(v), Unattended: s.watcher.Unattended(v.Cursor)}
	change.Commit()
	s.tracker.Sealed(cut)
	return nil
}

// abandonedAfter is how long a commit must stand still before its process is suspected
// dead. The check takes the write lock, which a live writer would notice.
const abandonedAfter = 100 * time.Millisecond

// countAbandonedCommit finishes the count for a process killed in mid-commit.
func (s *sealer) countAbandonedCommit() {
	commits := s.control.Commits.Load()
	switch {
	case s.control.Committing.Load() == 0 || !s.conn.HasWAL():
		s.stuckSince = time.Time{}
	case s.stuckSince.IsZero() || commits != s.stuckAt:
		s.stuckAt, s.stuckSince = commits, time.Now()
	case time.Since(s.stuckSince) > abandonedAfter:
		s.conn.wal.IfIdle(func() {
			if s.control.Committing.Load() != 0 {
				s.control.Commits.Add(1)
				s.control.Committing.Store(0)
			}
		})
	}
}

// stage seals, and encodes the whole database as of that batch into a nameless file.
func (s *sealer) stage() (staged *os.File, info batch.Info, err error) {
	if !s.tracker.Known() || !s.conn.HasWAL() || !s.tracker.LedLast() {
		return nil, info, errors.New("this node does not lead")
	}
	staged, err = s.side.Dir.Temp()
	if err != nil {
		return nil, info, err
	}
	err = s.conn.wal.ReadCounted(s.control.Commits.Load, func(v wal.View, commits uint64) error {
		if err := s.sealView(v, commits); err != nil {
			return err
		}
		info, err = s.encodeSnapshot(staged, v)
		return err
	})
	if err != nil {
		return nil, info, errors.Join(err, staged.Close())
	}
	return staged, info, nil
}

func (s *sealer) encodeSnapshot(w io.Writer, v wal.View) (batch.Info, error) {
	at := s.tracker.Saved().Sealed
	header := batch.Header{Last: at.Next - 1, PageSize: at.PageSize, PageCount: at.PageCount, UnixMilli: batch.Stamp(time.Now()),
		Epoch: at.Epoch, Origin: at.Origin, Serial: at.Serial, WALSalt: v.Salt1(), WALFrame: v.Frame, Fence: true}
	return batch.Encode(w, header, s.spillDir(), func(emit batch.PageFunc) (ltx.Checksum, error) {
		return at.Checksum, eachPage(v, func(pgno uint32, page []byte) error {
			if batch.PageSum(pgno, page) != s.sums().Get(pgno) {
				return errors.New("the local file is damaged too")
			}
			return emit(pgno, page)
		})
	})
}
