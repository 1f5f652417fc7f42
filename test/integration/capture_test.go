package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// startPair opens app.db on a leader and a follower, once setup has created it.
// Nothing ships unasked, so the test decides what shares a batch.
func startPair(t *testing.T, start, startOther startApp, setup string) (cluster *harness.Cluster, leader, follower *harness.Conn) {
	t.Helper()
	cluster = harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
	node := cluster.Node("a")
	node.PlainSQL(node.Path("app.db"), setup)
	leader = start(node).Open("app.db")
	leader.Sync()
	return cluster, leader, startOther(cluster.Node("b")).Open("app.db")
}

// walSalt returns the part of the WAL's header that changes at each restart.
func walSalt(t *testing.T, conn *harness.Conn) string {
	t.Helper()
	wal, err := os.Open(conn.Path() + "-wal")
	if err != nil {
		t.Fatal(err)
	}
	defer wal.Close()
	salt := make([]byte, 8)
	n, err := wal.ReadAt(salt, 16)
	if err != nil && !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return string(salt[:n])
}

func TestEqualCommitsAcrossWALRestarts(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		const rounds = 30
		// One row fills a page, so that no commit covers up for a missed one.
		cluster, leader, follower := startPair(t, start, startOther,
			"CREATE TABLE t(id INTEGER PRIMARY KEY, mark, padding); INSERT INTO t SELECT n, 'old', zeroblob(3000) FROM "+series(rounds))

		restartsInPlace := 0
		for id := 1; id <= rounds; id++ {
			checkpoint(t, leader, "RESTART")
			salt, size := walSalt(t, leader), fileSize(t, leader.Path()+"-wal")
			leader.Exec(fmt.Sprintf("UPDATE t SET mark = 'new' WHERE id = %d", id))
			if walSalt(t, leader) != salt && fileSize(t, leader.Path()+"-wal") == size {
				restartsInPlace++
			}
			// At first many restarts share a batch, and then each has its own.
			if id > rounds*2/3 {
				leader.Sync()
			}
		}
		if restartsInPlace < rounds/2 {
			t.Errorf("only %d of %d commits restarted the WAL and kept its size", restartsInPlace, rounds)
		}
		requireReplicated(t, cluster, leader, follower)
		follower.Require("SELECT DISTINCT mark FROM t", "new")
	})
}

func TestAbandonedFramesAreNeverShipped(t *testing.T) {
	t.Parallel()
	const spill = "UPDATE t SET mark = 'abandoned', padding = randomblob(3000);"
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster, leader, follower := startPair(t, start, startOther,
			`CREATE TABLE t(id INTEGER PRIMARY KEY, mark CHECK(mark <> 'bad'), padding); CREATE TABLE steps(name);
			INSERT INTO t SELECT n, 'kept', zeroblob(3000) FROM `+series(200))
		leader.Exec("PRAGMA cache_size = 5")
		const failsOnLastRow = "t SET mark = iif(id = 200, 'bad', 'abandoned'), padding = randomblob(3000)"

		for _, step := range []struct{ name, before, failing, after string }{
			{name: "rollback", before: "BEGIN;" + spill, after: "ROLLBACK"},
			{name: "rollback of growth", before: "BEGIN; INSERT INTO t SELECT id + 200, 'abandoned', padding FROM t", after: "ROLLBACK"},
			{name: "rollback to", before: "BEGIN; UPDATE t SET padding = randomblob(3000) WHERE id < 50; SAVEPOINT s;" + spill, after: "ROLLBACK TO s; COMMIT"},
			{name: "failed statement", failing: "UPDATE " + failsOnLastRow},
			{name: "failed statement in a transaction", before: "BEGIN; UPDATE t SET padding = 1 WHERE id = 7", failing: "UPDATE " + failsOnLastRow, after: "COMMIT"},
			{name: "failed transaction", before: "BEGIN", failing: "UPDATE OR ROLLBACK " + failsOnLastRow},
			// SQLite overwrites a page's spilled frame, then redoes the checksums at commit.
			{name: "frames rewritten in place", before: "BEGIN;" + spill + spill, after: "UPDATE t SET mark = 'kept'; COMMIT"},
		} {
			t.Log(step.name)
			checkpoint(t, leader, "TRUNCATE")
			if step.before != "" {
				leader.Exec(step.before)
			}
			if step.failing != "" {
				leader.RequireCode(step.failing, harness.Constraint)
			}
			if size := fileSize(t, leader.Path()+"-wal"); size < 100*4096 {
				t.Fatalf("the WAL has %d bytes, so the cache did not spill", size)
			}
			if step.after != "" {
				leader.Exec(step.after)
			}
			leader.Exec(fmt.Sprintf("INSERT INTO steps VALUES('%s')", step.name))

			requireReplicated(t, cluster, leader, follower)
			follower.Require("SELECT mark, count(*) FROM t GROUP BY mark", "kept|200")
			follower.Require("SELECT name FROM steps ORDER BY rowid DESC LIMIT 1", step.name)
		}
	})
}

func TestSyncLeavesOutAnOpenTransactionThatHasSpilled(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
	host := cluster.Node("a").StartHost()
	writer, other := host.Open("app.db"), host.Open("app.db")
	writer.Exec("CREATE TABLE t(x)")
	writer.Sync()
	writer.Exec("INSERT INTO t VALUES(1); PRAGMA cache_size = 5; BEGIN; INSERT INTO t SELECT randomblob(3000) FROM " + series(200))

	other.Sync()
	requireRestored(t, cluster, "app.db", "SELECT count(*) FROM t", "1")
	writer.Exec("COMMIT")
	requireReplicated(t, cluster, writer)
	requireRestored(t, cluster, "app.db", "SELECT count(*) FROM t", "201")
}

func TestGrowShrinkAndRegrowInOneBatch(t *testing.T) {
	t.Parallel()
	for _, vacuum := range []struct{ mode, reclaim string }{
		{"NONE", "VACUUM"},
		{"FULL", "SELECT 'the commit has done it'"},
		{"INCREMENTAL", "PRAGMA incremental_vacuum"},
	} {
		t.Run("auto_vacuum "+vacuum.mode, func(t *testing.T) {
			t.Parallel()
			withEachApp(t, func(t *testing.T, start, startOther startApp) {
				cluster, leader, follower := startPair(t, start, startOther,
					"PRAGMA auto_vacuum = "+vacuum.mode+"; CREATE TABLE t(body); INSERT INTO t SELECT randomblob(3000) FROM "+series(100))
				resize := func(rows int) {
					t.Helper()
					missing := rows - int(leader.Int("SELECT count(*) FROM t"))
					if missing > 0 {
						leader.Exec("INSERT INTO t SELECT randomblob(3000) FROM " + series(missing))
						return
					}
					pages := leader.Int("PRAGMA page_count")
					leader.Exec(fmt.Sprintf("DELETE FROM t WHERE rowid IN (SELECT rowid FROM t LIMIT %d)", -missing))
					leader.Query(vacuum.reclaim)
					if now := leader.Int("PRAGMA page_count"); now >= pages {
						t.Fatalf("the database went from %d pages to %d", pages, now)
					}
				}

				// The batches end above, below, at and again above the size they began at.
				for _, batch := range [][]int{{400, 20, 200}, {500, 10, 60}, {300, 5, 60}, {1, 250, 120}} {
					for _, rows := range batch {
						resize(rows)
					}
					requireReplicated(t, cluster, leader, follower)
				}
			})
		})
	}
}
