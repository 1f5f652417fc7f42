package integration

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// These scripts make SQLite before 3.50.2, such as Debian 12's shell, commit frames
// that have no salt and no checksum.
var (
	rowToAPage = "CREATE TABLE t(id INTEGER PRIMARY KEY, mark, padding); CREATE TABLE other(padding);" +
		"INSERT INTO t SELECT n, 'old', zeroblob(3000) FROM " + series(200)
	rewriteAndRollBack = `PRAGMA cache_size = 5; SAVEPOINT s;
		INSERT INTO other SELECT padding FROM t WHERE id <= 50;
		UPDATE other SET padding = randomblob(3000) WHERE rowid > 25;
		ROLLBACK TO s;`
)

func markFirst(rows int) string {
	return fmt.Sprintf("UPDATE t SET mark = 'new' WHERE id <= %d;", rows)
}

const countMarked = "SELECT count(*) FROM t WHERE mark = 'new'"

func TestCommitAfterARolledBackRewriteSurvivesACrash(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster, leader, follower := startPair(t, start, startOther, rowToAPage)
		// The commit frame falls before the rewritten frames, among them, and past them.
		for _, rows := range []int{1, 20, 40, 150} {
			for _, before := range []string{"", "UPDATE t SET padding = randomblob(3000) WHERE id > 180;"} {
				if before == "" {
					checkpoint(t, leader, "TRUNCATE")
				}
				leader.Exec("BEGIN;" + before + rewriteAndRollBack + markFirst(rows) + "COMMIT")
				leader.Exec("UPDATE t SET padding = randomblob(3000) WHERE id = 170") // which chains onto it
				recovered := leader.Node.Image("app.db")
				if got := leader.Node.PlainSQL(recovered, countMarked); got != fmt.Sprint(rows) {
					t.Fatalf("SQLite recovers %s of %d committed rows from the WAL", got, rows)
				}
				requireReplicated(t, cluster, leader, follower)
				leader.Exec("UPDATE t SET mark = 'old'")
			}
		}
	})
}

func TestRepairsFramesThatPlainSQLiteLeftBlank(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"before adoption", "beside the leader"} {
		for _, rows := range []int{1, 150} {
			t.Run(fmt.Sprint(when, " ", rows), func(t *testing.T) {
				t.Parallel()
				cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
				node := cluster.Node("a")
				plain := node.StartPlainShell()
				_, err := plain.TryInput(".open app.db\n.timeout 60000\nPRAGMA journal_mode=WAL;" + rowToAPage + ";")
				require.OK(t, err)
				var leader *harness.Conn
				if when == "beside the leader" {
					leader = node.StartShell().Open("app.db")
					leader.Sync()
				}
				_, err = plain.TryInput("BEGIN IMMEDIATE;" + rewriteAndRollBack + markFirst(rows) + "COMMIT;")
				require.OK(t, err)
				if leader == nil {
					leader = node.StartShell().Open("app.db")
				}
				leader.Sync()
				requireRestored(t, cluster, "app.db", countMarked+"; PRAGMA integrity_check", fmt.Sprint(rows, "\nok"))

				leader.Exec("UPDATE t SET mark = 'new' WHERE id = 200")
				require.Equal(t, "rows that SQLite recovers", node.PlainSQL(node.Image("app.db"), countMarked), fmt.Sprint(rows+1))
			})
		}
	}
}
