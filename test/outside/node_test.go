package outside

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// These tests are of the parts of a node that go by its count of commits.

func TestOutsideCommitsAreCountedAndFlushed(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync_interval=1h")
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(x)")
	s.start()
	observer := s.StartShell().Open(file)
	before := observer.Status()
	s.sql("INSERT INTO t VALUES (1); PRAGMA wal_checkpoint(TRUNCATE); INSERT INTO t VALUES (2); INSERT INTO t VALUES (3)")
	status := observer.WaitTXID(before.TXID + 3)
	require.Equal(t, "txid", status.TXID, before.TXID+3)
	require.Equal(t, "durable_txid", status.DurableTXID, before.DurableTXID)
	observer.Process.Quit()
	require.Equal(t, "exit code", s.walrust.Terminate().Code, 0)
	s.awaitShipped()
}

func TestOutsideCommitsAreStreamed(t *testing.T) {
	t.Parallel()
	s := newSite(t, "listen=127.0.0.1:0", "sync_interval=1h")
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(x)")
	s.start()
	follower := s.cluster.Node("b", "role=follower").StartShell().Open(file)
	follower.WaitStatus("a stream", func(status harness.Status) bool { return status.StreamingFrom != "" })
	for i := range 4 {
		s.sql("INSERT INTO t VALUES (1); PRAGMA wal_checkpoint(TRUNCATE)")
		follower.WaitFor("SELECT count(*) FROM t", fmt.Sprint(i+1))
	}
}

func TestAStopBesideABusyWriterReleasesTheLease(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(n); INSERT INTO t VALUES (0)")
	s.start()
	writer := s.startWriter(".timeout 60000", `.read "|yes 'UPDATE t SET n = n + 1;'"`, 1)
	app := s.connect()
	app.WaitFor("SELECT n > 2000 FROM t", "1")
	committed := app.Text("SELECT n FROM t")
	require.Equal(t, "exit code", s.walrust.Terminate().Code, 0)
	writer.Kill()
	require.Equal(t, "the lease is released", s.cluster.Bucket.LeaseReleased(), true)
	require.Equal(t, "the earlier commits shipped", s.PlainSQL(s.cluster.Restore(file), "SELECT n >= "+committed+" FROM t"), "1")
}

func TestAnOutageFillsTheSpoolOnlyToItsBound(t *testing.T) {
	t.Parallel()
	const maxUnshipped, commitBytes = 1 << 20, 300_000
	s := newSite(t, harness.QuickFailover, fmt.Sprint("max_unshipped=", maxUnshipped))
	s.sql("PRAGMA journal_mode=WAL; CREATE TABLE t(x); INSERT INTO t VALUES (0)")
	s.start()
	app, outage := s.connect(), s.Proxy.Partition()
	change := func() { app.Exec(fmt.Sprintf("UPDATE t SET x = randomblob(%d)", commitBytes)) }
	spoolBytes := func() (total int64) {
		names, _ := filepath.Glob(s.Path(file + "-walrust/*/*.ltx"))
		for _, name := range names {
			if info, err := os.Stat(name); err == nil {
				total += info.Size()
			}
		}
		return total
	}
	require.Eventually(t, "a full spool", func() bool { change(); return spoolBytes() >= maxUnshipped })
	// The node seals by the clock while its lease lasts, and then at each retry.
	observer := s.StartShell().Open(file)
	require.Eventually(t, "the end of the lease", func() bool { change(); return observer.Role() == harness.Follower })
	hits := outage.Hits()
	require.Eventually(t, "more retries", func() bool { change(); return outage.Hits() > hits+20 })
	if size := spoolBytes(); size > maxUnshipped+3*commitBytes {
		t.Errorf("the spool has %d bytes", size)
	}
	s.Proxy.Heal()
	s.awaitShipped()
}
