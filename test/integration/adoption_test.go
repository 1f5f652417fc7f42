package integration

import (
	"slices"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

const firstSnapshot = "app.db/0000/0000000000000001-0000000000100000.ltx"

func TestRollbackJournalFileIsAdopted(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		node := cluster.Node("a")
		const content = "SELECT count(*), sum(length(body)), (SELECT group_concat(name) FROM sqlite_schema) FROM old"
		want := node.PlainSQL(node.Path("app.db"), `PRAGMA page_size = 1024; PRAGMA user_version = 42;
			CREATE TABLE old(body); INSERT INTO old SELECT randomblob(n) FROM `+series(1000)+";"+content)

		leader := start(node).Open("app.db")
		leader.Require("PRAGMA journal_mode", "wal")
		leader.Sync()
		if batches := cluster.Bucket.Batches("app.db"); !slices.Contains(batches, firstSnapshot) {
			t.Fatalf("before any write the log is %q, want a first snapshot", batches)
		}
		follower := startOther(cluster.Node("b")).Open("app.db")
		for _, conn := range []*harness.Conn{leader, follower} {
			conn.Require(content, want)
			conn.Require("PRAGMA page_size", "1024")
			conn.Require("PRAGMA user_version", "42")
		}

		leader.Exec("DELETE FROM old WHERE rowid % 2")
		requireReplicated(t, cluster, leader, follower)
	})
}

func TestAdoptionIncludesAWALLeftByACrash(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	plain := node.StartPlainShell()
	if _, err := plain.TryInput(".open app.db\nPRAGMA journal_mode = WAL; CREATE TABLE t(x); INSERT INTO t VALUES('in the WAL');"); err != nil {
		t.Fatal(err)
	}
	plain.Kill()

	leader := node.StartHost().Open("app.db")
	requireReplicated(t, cluster, leader)
	requireRestored(t, cluster, "app.db", "SELECT x FROM t", "in the WAL")
}

func TestAdoptionRollsBackAHotJournal(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	node.PlainSQL(node.Path("app.db"), "CREATE TABLE t(x, padding); INSERT INTO t SELECT 1, zeroblob(2000) FROM "+series(200))
	plain := node.StartPlainShell()
	// The small cache spills uncommitted pages into the database file.
	if _, err := plain.TryInput(".open app.db\nPRAGMA cache_size = 5; BEGIN; UPDATE t SET x = 2;"); err != nil {
		t.Fatal(err)
	}
	plain.Kill()
	if fileSize(t, node.Path("app.db-journal")) == 0 {
		t.Fatal("the crash left no journal")
	}

	leader := node.StartShell().Open("app.db")
	requireReplicated(t, cluster, leader)
	requireRestored(t, cluster, "app.db", "SELECT sum(x) FROM t", "200")
}

func TestNewDatabaseIsEmptyUntilItsFirstWrite(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		leader := start(cluster.Node("a")).Open("app.db")
		follower := startOther(cluster.Node("b")).Open("app.db")
		leader.Require("SELECT count(*) FROM sqlite_schema", "0")
		follower.Require("SELECT count(*) FROM sqlite_schema", "0")
		follower.RequireCode("CREATE TABLE rogue(x)", harness.ReadOnly)
		leader.Sync()
		if size, batches := fileSize(t, leader.Path()), cluster.Bucket.Batches("app.db"); size > 0 || len(batches) > 0 {
			t.Fatalf("before the first write the file has %d bytes and the log is %q", size, batches)
		}

		leader.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
		leader.Require("PRAGMA journal_mode", "wal")
		follower.WaitFor("SELECT x FROM t", "1")
		requireReplicated(t, cluster, leader, follower)
	})
}
