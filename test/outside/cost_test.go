package outside

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestFlatOutWritersCostNoScanAndKeepAShortWAL(t *testing.T) {
	const commits, maxWALBytes = 3000, 64 << 20 // they write about twice that
	for _, c := range []struct {
		name, setup, statement string
		writers                int
	}{
		// This one would fail at once if walrust ever took the write lock.
		{"with no busy timeout", "", "BEGIN; SELECT n FROM hot; " + rewrite + " COMMIT;", 1},
		{"with no automatic checkpoints", "PRAGMA wal_autocheckpoint=0;", rewrite, 1},
		{"with three connections", ".timeout 60000", rewrite, 3},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newPaddedSite(t)
			s.requireNoScan(func() {
				var writers []*harness.Process
				for range c.writers {
					writers = append(writers, s.startWriter(c.setup, c.statement, commits/c.writers))
				}
				s.awaitWriters(writers...)
				if size := s.walBytes(); size >= maxWALBytes {
					t.Errorf("the WAL reached %d bytes", size)
				}
			})
			require.Equal(t, "commits", s.sql("SELECT n FROM hot"), fmt.Sprint(commits))
		})
	}
}

func TestTheApplicationsCheckpointsSucceedAndCostNoScan(t *testing.T) {
	t.Parallel()
	s := newPaddedSite(t)
	app := s.connect()
	app.Exec("PRAGMA busy_timeout=60000")
	s.requireNoScan(func() {
		for range 3 {
			for _, mode := range []string{"FULL", "RESTART", "TRUNCATE"} {
				app.Exec(rewrite)
				// SQLite does not wait for another connection's checkpoint, but walrust starts none on so short a WAL.
				require.Equal(t, "busy, after "+mode, app.Query("PRAGMA wal_checkpoint(" + mode + ")")[0][0], "0")
			}
			require.Equal(t, "the WAL's size", s.walBytes(), 0)
			s.sql(rewrite) // a new connection draws a new salt for the empty WAL
		}
	})
}

func TestAnIdleWALCanBeTruncatedWithNoBusyTimeout(t *testing.T) {
	t.Parallel()
	s := newPaddedSite(t)
	app := s.connect()
	app.Exec("PRAGMA busy_timeout=0")
	s.requireNoScan(func() {
		app.Exec(rewrite)
		app.WaitFor("PRAGMA wal_checkpoint(TRUNCATE)", "0|0|0")
		app.Exec(rewrite)
	})
}

// A checkpoint that waits for a reader's mark goes on waiting, with the write lock, if walrust takes that mark next.
func TestWalrustKeepsNoOneReadMarkWhileTheWALStandsStill(t *testing.T) {
	t.Parallel()
	s := newPaddedSite(t)
	s.sql(rewrite)
	s.connect().Exec("BEGIN; SELECT n FROM hot") // so that the WAL is never all checkpointed
	s.sql(rewrite)
	s.awaitShipped()
	index, err := os.Open(s.Path(file + "-shm"))
	require.OK(t, err)
	defer index.Close()
	const firstMarkLock, marks = 124, 4 // https://sqlite.org/walformat.html#wal_locks
	for mark := range int64(marks) {
		require.Eventually(t, fmt.Sprint("walrust letting go of read mark ", mark+1), func() bool {
			lock := syscall.Flock_t{Type: syscall.F_WRLCK, Start: firstMarkLock + mark, Len: 1}
			require.OK(t, syscall.FcntlFlock(index.Fd(), syscall.F_GETLK, &lock))
			return int(lock.Pid) != s.walrust.PID()
		})
	}
}

func TestALongReaderStopsNoWriter(t *testing.T) {
	t.Parallel()
	s := newPaddedSite(t)
	reader := s.connect()
	s.requireNoScan(func() {
		s.sql(rewrite)
		reader.Exec("BEGIN; SELECT n FROM hot")
		s.awaitWriters(s.startWriter("", rewrite, 400))
		reader.Require("SELECT n FROM hot", "1")
		reader.Exec("COMMIT")
		harness.Eventually(t, func() error {
			if row := s.sql(rewrite + "PRAGMA wal_checkpoint"); len(strings.Split(row, "|")[1]) > 3 {
				return fmt.Errorf("the WAL has not restarted: %s", row)
			}
			return nil
		})
	})
}

func TestALeaderNoticesOutsideWritersByItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync_interval=250ms")
	s.sql(paddedSchema)
	host := s.StartHost()
	shimmed, plain := host.Open(file), s.connect()
	s.walrust = host.Process
	plain.Exec("PRAGMA busy_timeout=60000")
	restartAndShip := func() {
		plain.Exec(rewrite + "PRAGMA wal_checkpoint(TRUNCATE);" + rewrite)
		shimmed.Exec(rewrite)
		shimmed.Sync()
	}
	harness.Eventually(t, func() error {
		before := bytesRead(t, s.walrust)
		restartAndShip()
		if read := bytesRead(t, s.walrust) - before; read >= paddingBytes {
			return fmt.Errorf("a seal read %d bytes", read)
		}
		return nil
	})
	s.requireNoScan(func() {
		for range 3 {
			restartAndShip()
		}
		// Both kinds of writer go on through the node's own restart of a long WAL.
		writer := s.startWriter(".timeout 60000", rewrite, 600)
		shimmed.Exec("PRAGMA busy_timeout=60000;" + strings.Repeat(rewrite, 50))
		s.awaitWriters(writer)
	})
}
