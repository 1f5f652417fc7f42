package capture

import (
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// emptyingAdvice ends each report of a file that was emptied behind SQLite.
const emptyingAdvice = "To empty the database, drop its tables in SQL, use `walrust rollback`, or start a new directory with a new replica prefix"

// examiner gathers the facts about a file that is being opened, and acts on the tracker's verdict.
type examiner struct {
	shared
	sealer           *sealer
	adoptReplacement bool
}

// examine connects, and works out the file's position. The caller ends with Tracker.EndOpen.
func (e *examiner) examine() error {
	facts := e.tracker.BeginOpen()
	facts.Restored = e.side.Restored().Checksum
	if err := e.findSwap(facts); err != nil {
		return err
	}
	emptied := facts.Valid && facts.State.Sealed.Next > 0 && sidefile.StampOf(e.conn.path).Size == 0
	hasData, err := e.connect(facts)
	if err != nil {
		return err
	}
	if emptied {
		report.Errorf("warning: %s had data and is now empty or missing, so it will be restored from the log, with all its rows. %s",
			e.conn.path, emptyingAdvice)
	}
	if !hasData {
		e.side.Cache.Replace(batch.Sums{})
	}
	compare, err := e.tracker.Load(facts, hasData)
	if !compare {
		return err
	}
	return e.conn.wal.Read(func(v wal.View) error {
		clean := e.tracker.StoppedCleanly(facts, v.Cursor)
		if clean {
			return e.resume(v)
		}
		return e.compare(v, facts)
	})
}

// connect connects to the file. A damaged one that belongs to a log is moved away, and one that
// may belong to it is left for the shipper to judge.
func (e *examiner) connect(facts *position.Facts) (hasData bool, err error) {
	hasData, err = e.conn.connect(facts.Valid && facts.State.Sealed.Next > 0)
	if !errors.Is(err, ErrNotDatabase) || e.control.Examined.Load() {
		return hasData, err
	}
	if e.tracker.State().ID != "" {
		if err := e.conn.disconnect(); err != nil {
			return false, err
		}
		return false, e.side.Rescuer.MoveDamaged()
	}
	facts.Damaged = e.conn.connectShort()
	if facts.Damaged {
		return true, nil
	}
	return false, err
}

// compare reads the whole file.
func (e *examiner) compare(v wal.View, facts *position.Facts) error {
	actual, err := scan(v)
	if err != nil {
		return err
	}
	facts.File, facts.Sum, facts.ChangeCounter = v.Header, actual.Total(), changeCounter(v)
	facts.Chain = e.followJournal(facts.State.Cursor)
	sealedFrames := uint32(0)
	if facts.Chain.Reaches(v.Cursor) {
		sealedFrames = facts.Chain.Frame
	}
	written := &facts.Chain.Pages
	if err := v.EachPgno(sealedFrames, written.Add); err != nil {
		return err
	}
	var differing sidefile.PageSet
	facts.Explained = true
	for i := range v.PageCount {
		if pgno := i + 1; actual.Get(pgno) != e.sums().Get(pgno) {
			differing.Add(pgno)
			facts.Explained = facts.Explained && written.Has(pgno)
		}
	}

	verdict, err := e.tracker.Compare(facts)
	switch verdict {
	case position.Unproven, position.Tampered:
		return err
	case position.Streamed:
		e.side.Cache.Replace(actual)
	case position.NewCommits, position.OutsideWrite:
		var walCommits uint64
		if verdict == position.NewCommits {
			walCommits, err = v.CountCommits(sealedFrames)
			if err != nil {
				return err
			}
		}
		serial := e.tracker.RecoverSerial(facts, verdict, walCommits)
		if err := e.sealer.cut(v, &differing, serial, e.control.Commits.Load()); err != nil {
			return fmt.Errorf("capture the commits left from the last run: %w", err)
		}
	}
	return e.resume(v)
}

func (e *examiner) resume(v wal.View) error {
	e.tracker.Resume(v.Cursor, changeCounter(v))
	return e.side.Journal.Remove()
}

// scan computes the checksum of every page.
func scan(v wal.View) (batch.Sums, error) {
	var sums batch.Sums
	sums.Resize(v.PageCount)
	err := eachPage(v, func(pgno uint32, page []byte) error {
		sums.Set(pgno, batch.PageSum(pgno, page))
		return nil
	})
	return sums, err
}

// eachPage visits every page but the lock page.
func eachPage(v wal.View, visit batch.PageFunc) error {
	return v.ReadPages(func(yield func(uint32) bool) {
		for i := range v.PageCount {
			if !yield(i + 1) {
				return
			}
		}
	}, visit)
}
