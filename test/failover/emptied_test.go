package failover

import (
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func TestTheRestoreOfAnEmptiedFileIsReported(t *testing.T) {
	t.Parallel()
	const warning = "had data and is now empty or missing"
	for name, empty := range map[string]func(string) error{
		"truncated": func(path string) error { return os.Truncate(path, 0) },
		"deleted":   os.Remove,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := addNode(newCluster(t), "a")
			reopen := func() (stderr string) {
				conn := node.StartShell().Open(db)
				conn.Require(listRows, "first")
				conn.Process.Quit()
				return conn.Process.Stderr()
			}
			conn := node.StartShell().Open(db)
			initTable(t, conn)
			conn.Process.Quit()
			require.Equal(t, "that a new database is reported", strings.Contains(conn.Process.Stderr(), warning), false)

			require.OK(t, empty(node.Path(db)))
			stderr := reopen()
			require.Equal(t, "the number of warnings", strings.Count(stderr, warning), 1)
			require.Mentions(t, stderr, "walrust rollback")
			require.Equal(t, "that the next open warns again", strings.Contains(reopen(), warning), false)
		})
	}
}

func TestATruncationUnderAnOpenDatabaseIsNamed(t *testing.T) {
	t.Parallel()
	for name, last := range map[string]string{"with an empty WAL": checkpoint, "with commits in the WAL": "PRAGMA user_version=1"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := addNode(newCluster(t), "a")
			conn := node.StartShell().Open(db)
			initTable(t, conn)
			conn.Query(last)
			conn.Sync()
			require.OK(t, os.Truncate(node.Path(db), 0))
			node.Run("sqlite3", db, "SELECT count(*) FROM sqlite_schema") // this deletes a WAL that has commits
			conn.Process.WaitStderr("the file was truncated")
			conn.Process.Kill()
			node.StartShell().Open(db).Require(listRows, "first")
		})
	}
}
