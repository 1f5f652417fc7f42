package history

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// litestreamURL is the database's URL, with what Litestream needs to reach the store.
func litestreamURL(c *harness.Cluster) string {
	if strings.HasPrefix(c.Replica, "file:") {
		return c.URL(db)
	}
	return c.URL(db) + "?region=us-east-1&forcePathStyle=true&endpoint=" + c.Operator.Proxy.URL
}

func litestreamRestore(t *testing.T, c *harness.Cluster, flags ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "litestream.db")
	c.Operator.RunOK(harness.Tool(t, "litestream"), slices.Concat([]string{"restore", "-o", file}, flags, []string{litestreamURL(c)})...)
	return file
}

func TestLitestreamRestoresOurLogAfterCompactionAndRetention(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Versitygw)
	requireReadable := func() {
		t.Helper()
		s.leader.Node.RequireImage(db, litestreamRestore(t, s.Cluster))
		for _, key := range slices.Concat(s.Bucket.Keys(snapshots), s.Bucket.Keys(ranges)) {
			file := s.Operator.Path(path.Base(key))
			require.OK(t, os.WriteFile(file, s.Bucket.Get(key), 0o644))
			require.Equal(t, "ltx verify "+key, strings.TrimSpace(s.Operator.RunOK(harness.Tool(t, "ltx"), "verify", file)), "ok")
		}
	}

	// The marker of a fence has the last TXID of the first range.
	s.writeUpTo(15)
	s.leader.Process.Quit()
	s.startLeader(s.Node("successor"))
	s.writeUpTo(17)
	s.restart(eager)
	s.waitPruned(batchKey(1))
	require.Equal(t, "bytes of the fence", len(s.Bucket.Get(batchKey(16))), 0)
	requireReadable()

	// A snapshot lies inside the second range, in which the file shrinks and the leader dies.
	s.compact()
	s.leader.Exec("DELETE FROM ballast; VACUUM")
	s.writeUpTo(20)
	s.leader.Process.Kill()
	s.startLeader(s.leader.Node, eager)
	s.leader.Exec("INSERT INTO ballast VALUES(randomblob(20000))")
	s.writeUpTo(33)
	s.waitPruned(batchKey(17))
	requireReadable()

	s.compact(expire...)
	require.Equal(t, "bytes of batch 0", len(s.Bucket.Get(batchKey(0))), 0)
	requireReadable()
	s.writeUpTo(48)
	s.waitPruned(batchKey(40))
	requireReadable()
}

const litestreamConfig = `
levels: [{interval: 1s}]
l0-retention: 1ms
l0-retention-check-interval: 100ms
dbs:
  - path: %q
    monitor-interval: 20ms
    replica: {url: %q, sync-interval: 20ms}
`

func TestRestoreOfWhatLitestreamWrote(t *testing.T) {
	t.Parallel()
	for backend, level := range map[harness.Backend]string{harness.Versitygw: db + "/%04d/", harness.Directory: db + "/ltx/%d/"} {
		inParallel(t, string(backend), func(t *testing.T) {
			c := harness.NewCluster(t, backend)
			node, litestream := c.Node("source"), harness.Tool(t, "litestream")
			config := node.Path("litestream.yml")
			require.OK(t, os.WriteFile(config, fmt.Appendf(nil, litestreamConfig, node.Path(db), litestreamURL(c)), 0o644))
			app, err := node.StartPlainShell().TryOpenURI(db, node.Path(db))
			require.OK(t, err)
			app.Exec("PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; CREATE TABLE t(x)")
			const insert = "INSERT INTO t VALUES(randomblob(9000));"

			daemon := node.Start(litestream, "replicate", "-config", config)
			for round := 1; round <= 2; round++ {
				app.Exec(insert + insert)
				require.Eventually(t, "Litestream has compacted", func() bool { return len(c.Bucket.Keys(fmt.Sprintf(level, 1))) >= round })
			}
			require.Eventually(t, "Litestream has pruned", func() bool {
				return len(c.Bucket.Keys(fmt.Sprintf(level+"%016x-", 0, 1))) == 0
			})
			daemon.Terminate()
			// The newest commits are in level 0 alone.
			app.Exec("DELETE FROM t WHERE rowid > 1; VACUUM;" + insert)
			node.RunOK(litestream, "replicate", "-once", "-config", config)

			newest := c.Restore(db)
			require.Equal(t, "rows", c.Operator.PlainSQL(newest, countRows), "2")
			require.OK(t, harness.ComparePages(newest, litestreamRestore(t, c)))
			points := report[listing](t, run(c, c.Operator, "log")).Points
			if len(points) < 3 {
				t.Fatalf("the log lists only %v", points)
			}

			// This snapshot is dated later than the state that it holds.
			node.RunOK(litestream, "replicate", "-once", "-force-snapshot", "-config", config)
			for _, p := range points {
				want := litestreamRestore(t, c, "-txid", fmt.Sprintf("%016x", p.TXID))
				require.OK(t, harness.ComparePages(c.Restore(db, "--txid", fmt.Sprint(p.TXID)), want))
				r := report[restored](t, run(c, c.Operator, "restore", "--force", "-o", "out.db", "--timestamp", p.Timestamp.Format(time.RFC3339Nano)))
				if r.TXID != p.TXID || r.Timestamp.After(p.Timestamp) {
					t.Fatalf("a restore to %+v reached %+v", p, r)
				}
				require.OK(t, harness.ComparePages(c.Operator.Path(r.Path), want))
			}
			require.Mentions(t, c.Operator.RunOK(harness.Command(t), "verify", "--restore", c.URL(db)), "integrity_check: ok")
			require.Failure(t, run(c, c.Operator, "compact"), "Litestream backup")

			// Moving over is a restore, and an open under a new prefix.
			mover := c.Node("mover", "replica="+c.Replica+"/moved")
			mover.RunOK(harness.Command(t), "restore", "-o", db, c.URL(db))
			moved := mover.StartShell().Open(db)
			moved.Exec(insert)
			moved.Sync()
			require.Equal(t, "rows after the move", c.Operator.PlainSQL(c.Restore("moved/"+db), countRows), "3")
		})
	}
}
