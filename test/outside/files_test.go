package outside

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestTheApplicationCreatesTheFileLater(t *testing.T) {
	for _, mode := range []string{"WAL", "DELETE", "TRUNCATE"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			s.start()
			app := s.connect()
			app.Exec("PRAGMA page_size=1024; PRAGMA journal_mode=" + mode + "; CREATE TABLE t(x); INSERT INTO t VALUES (1)")
			app.WaitFor("SELECT journal_mode FROM t, pragma_journal_mode LIMIT 1", "wal")
			app.Exec("INSERT INTO t VALUES (2)")
			s.awaitShipped()
			app.Require("PRAGMA page_size", "1024")
		})
	}
}

func TestAFileInRollbackModeIsTakenOverWhileItIsWritten(t *testing.T) {
	t.Parallel()
	const commits = 2000
	s := newSite(t)
	s.sql("CREATE TABLE t(x)")
	writer := s.startWriter(".timeout 60000", "INSERT INTO t VALUES (1);", commits)
	s.launch()
	s.awaitWriters(writer)
	s.awaitShipped()
	require.Equal(t, "rows", s.sql("SELECT count(*) FROM t"), fmt.Sprint(commits))
}

func TestAnExclusiveLockIsReportedAndOutwaited(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.start()
	app := s.connect()
	app.Exec("PRAGMA locking_mode=EXCLUSIVE; CREATE TABLE t(x)")
	s.walrust.WaitStderr("locking_mode")
	app.Close()
	s.sql("INSERT INTO t VALUES (1)")
	s.awaitShipped()
}

func TestTheApplicationCannotLeaveWALMode(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("CREATE TABLE t(x)")
	s.start()
	for _, script := range []string{"PRAGMA journal_mode=DELETE", "PRAGMA locking_mode=EXCLUSIVE; INSERT INTO t VALUES (0)"} {
		result := s.Run("sqlite3", "-batch", "-bail", "-init", os.DevNull, s.Path(file), script)
		require.Contains(t, script, result.Stderr, "database is locked")
	}
	s.sql("INSERT INTO t VALUES (1)")
	s.awaitShipped()
}

func TestWhatIsWrittenWhileWalrustIsDownShips(t *testing.T) {
	const insert = "INSERT INTO t VALUES (randomblob(5000));"
	for name, meanwhile := range map[string]func(*site, *harness.Conn){
		"in the same WAL":  func(_ *site, app *harness.Conn) { app.Exec(insert) },
		"across a restart": func(_ *site, app *harness.Conn) { app.Exec(insert + "PRAGMA wal_checkpoint(RESTART);" + insert) },
		"under a new salt": func(s *site, _ *harness.Conn) {
			s.sql(insert + "PRAGMA wal_checkpoint(TRUNCATE)")
			s.sql("CREATE TABLE u(x)")
		},
		"and the WAL is deleted at the last close": func(_ *site, app *harness.Conn) {
			app.Exec(insert)
			app.Close()
		},
	} {
		for how, stop := range map[string]func(*harness.Process){"killed": (*harness.Process).Kill, "stopped": func(p *harness.Process) { p.Terminate() }} {
			t.Run(how+", "+name, func(t *testing.T) {
				t.Parallel()
				s := newSite(t)
				s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(x)")
				s.start()
				app := s.connect()
				app.Exec(insert)
				s.awaitShipped()
				stop(s.walrust)
				meanwhile(s, app)
				s.start()
				s.awaitShipped()
				if rows := s.sql("SELECT count(*) FROM t"); rows == "1" {
					t.Error("the later rows were undone")
				}
			})
		}
	}
}

func TestRestartsBesideAWriterThatNeverRests(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body)")
	s.start()
	writer := s.startWriter(".timeout 60000\nPRAGMA wal_autocheckpoint=50;", `.read "|yes 'INSERT INTO t(body) VALUES (1);'"`, 1)
	app := s.connect()
	awaitCommits := func() {
		app.WaitFor(fmt.Sprintf("SELECT max(id) > %d FROM t", app.Int("SELECT coalesce(max(id), 0) FROM t")+300), "1")
	}
	for range 3 {
		awaitCommits()
		s.walrust.Kill()
		awaitCommits()
		s.start()
	}
	writer.Kill()
	// The kill may leave a commit in the WAL that only recovery would find. This one overwrites it.
	app.Exec("INSERT INTO t(body) VALUES (2)")
	s.awaitShipped()
}

func TestAFileWhoseWALWasDeletedByHandDoesNotUndoTheLog(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(x); CREATE TABLE u(x)")
	s.start()
	reader := s.connect()
	reader.Exec("BEGIN; SELECT * FROM t") // it keeps the row below out of the main file
	s.sql("INSERT INTO t VALUES ('shipped')")
	s.awaitShipped()
	s.walrust.Kill()
	reader.Process.Kill()
	require.OK(t, os.Remove(s.Path(file+"-wal")))
	app := s.connect()
	app.Exec("INSERT INTO u VALUES ('on a file that is behind')")
	s.start()
	app.Require("SELECT x FROM t", "shipped")
}

// Each page is written once, so no later commit makes up for one that capture has missed.
func TestNoPageIsMissedWhileWalrustIsFrozen(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body); INSERT INTO t SELECT n, zeroblob(3000) FROM " + harness.Series(20))
	s.start()
	app, id := s.connect(), 0
	change := func() {
		id++
		app.Exec(fmt.Sprintf("UPDATE t SET body = randomblob(3000) WHERE id = %d", id))
	}
	// walrust is frozen with each form of its hold.
	for _, prepare := range []func(){change, func() { app.WaitFor("PRAGMA wal_checkpoint(TRUNCATE)", "0|0|0") }} {
		prepare()
		s.awaitShipped()
		s.walrust.Pause()
		app.Exec("PRAGMA busy_timeout=0")
		for _, mode := range []string{"PASSIVE", "RESTART", "TRUNCATE"} {
			change()
			app.Exec("PRAGMA wal_checkpoint(" + mode + ")")
		}
		change()
		s.walrust.Resume()
		app.Exec("PRAGMA busy_timeout=60000")
		s.awaitShipped()
	}
}

// SQLite before 3.50.2 commits frames with no checksum here, and its recovery stops at the first.
// The last statement writes their pages again, so no seal reads them.
func TestBlankFramesThatNoSealReadsAreRepaired(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body); INSERT INTO t SELECT n, zeroblob(2500) FROM " + harness.Series(150))
	s.start()
	s.sql("CREATE TABLE u(x)")
	s.awaitShipped()                           // the first seal looks at every frame
	s.connect().Exec("BEGIN; SELECT * FROM u") // it keeps the commits below out of the main file
	s.sql(`PRAGMA cache_size=5; SAVEPOINT s;
		UPDATE t SET body = randomblob(3000) WHERE id < 40;
		UPDATE t SET body = randomblob(3000) WHERE id BETWEEN 20 AND 40;
		ROLLBACK TO s;
		UPDATE t SET body = randomblob(3000) WHERE id BETWEEN 100 AND 130;
		RELEASE s;
		UPDATE t SET body = randomblob(2000)`)
	harness.Eventually(t, func() error {
		image := s.Image(file)
		defer os.Remove(image)
		if got := s.PlainSQL(image, "SELECT count(*) FROM t WHERE length(body) = 2000"); got != "150" {
			return fmt.Errorf("SQLite recovers %s of the last commit's rows", got)
		}
		return nil
	})
}

func TestRandomWorkEqualsARestore(t *testing.T) {
	t.Parallel()
	source := harness.SQLSource{Rand: rand.New(rand.NewPCG(harness.Seed(t), 0))}
	s := newSite(t, "sync_interval=20ms")
	s.start()
	app := s.connect()
	app.Exec(fmt.Sprintf("PRAGMA page_size=%d; PRAGMA auto_vacuum=%d; PRAGMA journal_mode=WAL; PRAGMA journal_size_limit=%d",
		512<<source.IntN(6), source.IntN(3), source.IntN(3)*50_000-1))
	for i := range harness.RandomTables {
		app.Exec(source.CreateTable(fmt.Sprint("t", i)))
	}
	for round := range 3 {
		if round == 1 {
			s.walrust.Kill()
		}
		for step := range 150 {
			if round == 1 && step == 75 {
				s.start()
			}
			statement := source.Next()
			if step%10 == 0 {
				statement = "PRAGMA wal_checkpoint(" + []string{"PASSIVE", "FULL", "RESTART", "TRUNCATE"}[source.IntN(4)] + ")"
			}
			// Many statements are meant to fail, but none for a lock.
			if err := app.TryExec(statement); err != nil && strings.Contains(err.Error(), "database is locked") {
				t.Fatalf("%s: %v", statement, err)
			}
		}
		_ = app.TryExec("COMMIT") // there may be no transaction
		s.awaitShipped()
	}
	app.Require("PRAGMA integrity_check", "ok")
}
