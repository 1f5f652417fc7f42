package selftest

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// assumptions are checked in this order, each on the database as the previous check left it.
// None provokes an error that SQLite would write to the host's log.
var assumptions = []struct {
	text  string
	check func(*Scratch) error
}{
	{"SQLite tells the VFS of each file's connection, and of its pragmas", (*Scratch).checkOpen},
	{"a first transaction writes its first page whole, and ends in a call that can wait", (*Scratch).checkFirstTransaction},
	{"recovery takes neither a writer's locks nor those of a WAL restart", (*Scratch).checkRecovery},
	{"a commit is published in the documented WAL and wal-index formats, before it waits", (*Scratch).checkCommit},
	{"frames that a transaction has overwritten or rolled back leave a WAL that recovers", (*Scratch).checkSpill},
	{"a writer takes its read lock before the write lock", (*Scratch).checkFirstGate},
	{"a commit whose commit frame is refused rolls back", (*Scratch).checkSecondGate},
	{"COMMIT waits outside the write lock, and reports a failed wait", (*Scratch).checkWait},
	{"a commit with a super-journal deletes it after the WAL's commit, and reports a failure there", (*Scratch).checkSuperJournal},
	{"a reader checks its snapshot again under its read lock, and reads frames that walrust appends", (*Scratch).checkDurableRead},
	{"a WAL restarts under one lock on all read marks, with its pages still listed in the wal-index", (*Scratch).checkRestart},
	{"a checkpoint takes the checkpoint lock before the write lock", (*Scratch).checkCheckpoint},
	{"a connection reads the schema cookie from a whole first page", (*Scratch).checkCookie},
	{"a closing connection leaves the WAL in place unless it gets an exclusive lock", (*Scratch).checkClose},
}

const insertRow = "INSERT INTO self_test VALUES(1)"

var errUnavailable = errors.New("the self-test fails this wait on purpose")

func (s *Scratch) checkOpen() error {
	// The shim binds a connection with no options in another way once another is open: see wr_bind_if_main.
	first, err := s.shim.Open()
	if err != nil {
		return err
	}
	defer first.Close()
	if s.conn, err = s.shim.Open(); err != nil {
		return err
	}
	if err := s.expect("PRAGMA walrust_role", PragmaAnswer); err != nil {
		return err
	}
	if !first.IsKnown() || !s.conn.IsKnown() {
		return errors.New("the shim does not know the connection")
	}
	// The host's automatic extensions may have set any of these.
	return s.exec(fmt.Sprintf("PRAGMA query_only=0; PRAGMA max_page_count=1000000; PRAGMA synchronous=OFF;"+
		"PRAGMA wal_autocheckpoint=0; PRAGMA page_size=%d", pageSize))
}

func (s *Scratch) checkFirstTransaction() error {
	want, waited := s.control.Commits.Load()+1, false
	s.onCommit = func(serial uint64) error {
		waited = serial == want
		return nil
	}
	if err := s.exec("CREATE TABLE self_test(x)"); err != nil {
		return err
	}
	if !waited {
		return errors.New("the commit did not wait")
	}
	return nil
}

// checkRecovery is the first read of the WAL, which builds the wal-index.
func (s *Scratch) checkRecovery() (err error) {
	s.control.FencedEpoch.Store(0)
	s.control.PositionVerified.Store(0)
	if err := s.expect("SELECT count(*) FROM self_test", "0"); err != nil {
		return err
	}
	if s.private, err = s.shim.Connect(); err != nil {
		return err
	}
	header := make([]byte, 18)
	if err := s.private.ReadAt(header, 0); err != nil {
		return err
	}
	// An automatic extension of the host's may have fixed another page size.
	s.db, err = wal.Open(s.private, s.Path+"-wal", uint32(header[16])<<8|uint32(header[17])<<16)
	return err
}

func (s *Scratch) checkCommit() error {
	return all(
		func() error { return s.commit(insertRow, nil) },
		func() error { return s.commit("INSERT INTO self_test VALUES(zeroblob(1500))", nil) },
	)
}

func (s *Scratch) checkSpill() error {
	double := strings.Repeat("INSERT INTO self_test SELECT zeroblob(400) FROM self_test;", 4)
	return all(
		func() error {
			return s.commit("PRAGMA cache_size=5; BEGIN;"+double+"UPDATE self_test SET x = randomblob(400); COMMIT", nil)
		},
		func() error {
			return s.commit("BEGIN; SAVEPOINT s; INSERT INTO self_test SELECT x FROM self_test; UPDATE self_test SET x = randomblob(400) WHERE rowid > 48;"+
				"ROLLBACK TO s; UPDATE self_test SET x = randomblob(400) WHERE rowid < 20; COMMIT", nil)
		},
	)
}

func (s *Scratch) checkFirstGate() error {
	const fullPressure = 1000
	s.control.Pressure.Store(fullPressure)
	defer s.control.Pressure.Store(0)
	// A build with blocking locks uses them only once it has a timeout.
	if err := s.exec("PRAGMA busy_timeout=1"); err != nil {
		return err
	}
	return s.expectFailure("BEGIN IMMEDIATE", codeBusy)
}

func (s *Scratch) checkSecondGate() error {
	rows, err := s.conn.Query("SELECT count(*) FROM self_test")
	if err != nil {
		return err
	}
	if err := s.exec("BEGIN; DELETE FROM self_test"); err != nil {
		return err
	}
	s.control.FencedEpoch.Store(0)
	if err := s.expectFailure("COMMIT", codeReadOnly); err != nil {
		return err
	}
	return s.expect("SELECT count(*) FROM self_test", rows)
}

func (s *Scratch) checkWait() error {
	unlocked := false
	s.onCommit = func(uint64) error {
		s.db.IfIdle(func() { unlocked = true })
		return nil
	}
	if err := s.exec(insertRow); err != nil {
		return err
	}
	if !unlocked {
		return errors.New("the commit held the write lock while it waited")
	}
	return s.commit(insertRow, errUnavailable)
}

func (s *Scratch) checkSuperJournal() error {
	var script string
	for _, name := range []string{"a", "b"} {
		path := strings.ReplaceAll(s.Path+"."+name, "'", "''")
		if err := s.exec(fmt.Sprintf("ATTACH '%s' AS %s", path, name)); hasCode(err, codeError) {
			return nil // a build that cannot attach two files has no super-journal
		} else if err != nil {
			return err
		}
		script += fmt.Sprintf("PRAGMA %s.user_version=1;", name)
	}
	return all(
		func() error { return s.exec("PRAGMA a.synchronous=NORMAL; PRAGMA b.synchronous=NORMAL") },
		func() error { return s.commit("BEGIN;"+script+insertRow+"; COMMIT", errUnavailable) },
		func() error { return s.exec("DETACH a; DETACH b") },
	)
}

func (s *Scratch) checkDurableRead() error {
	s.control.ShowsUnsafe.Store(1)
	s.onRead = func() error {
		s.control.ShowsUnsafe.Store(0)
		return s.applyUserVersion(7)
	}
	return s.expect("PRAGMA user_version", "7")
}

func (s *Scratch) checkRestart() error {
	checkpointAndCommit := func() error {
		return all(
			func() error { return s.exec("PRAGMA wal_checkpoint(PASSIVE)") },
			func() error { return s.commit(insertRow, nil) },
		)
	}
	first, err := s.db.Header()
	if err != nil {
		return err
	}
	s.control.PositionVerified.Store(0)
	if err := checkpointAndCommit(); err != nil {
		return err
	}
	var pgnos []uint32
	if err := s.db.Read(func(v wal.View) error {
		if v.Salt != first.Salt {
			return errors.New("the WAL restarted although the shim refused")
		}
		return v.EachPgno(0, func(pgno uint32) { pgnos = append(pgnos, pgno) })
	}); err != nil {
		return err
	}
	s.control.PositionVerified.Store(1)
	if err := checkpointAndCommit(); err != nil {
		return err
	}
	last, err := s.db.Header()
	if err == nil && !sidefile.Journaled(s.Path, wal.Cursor{Salt: first.Salt}, last.Cursor, pgnos) {
		err = errors.New("the shim did not record the restart and its pages")
	}
	return err
}

func (s *Scratch) checkCheckpoint() error {
	s.control.FencedEpoch.Store(0)
	return s.expect("PRAGMA wal_checkpoint(TRUNCATE)", "0|0|0")
}

func (s *Scratch) checkCookie() error {
	const query = "PRAGMA schema_version"
	before, err := s.conn.Query(query)
	if err != nil {
		return err
	}
	s.control.Rewinds.Add(1)
	if err := s.applyUserVersion(8); err != nil {
		return err
	}
	after, err := s.conn.Query(query)
	if err == nil && after == before {
		err = errors.New("the connection would keep its schema after a rescue")
	}
	return err
}

func (s *Scratch) checkClose() error {
	if err := s.close(); err != nil {
		return err
	}
	_, err := os.Stat(s.Path + "-wal")
	return err
}
