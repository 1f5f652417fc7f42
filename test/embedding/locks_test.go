package embedding

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// requireLocked requires plain SQLite, in another process, to find app.db's write lock taken.
func requireLocked(t *testing.T, node *harness.Node) {
	t.Helper()
	result := node.Run("sqlite3", "-batch", "-init", "/dev/null", node.Path("app.db"), "BEGIN IMMEDIATE")
	require.Contains(t, "the answer to a second writer", result.Stderr, "database is locked")
}

// Closing any descriptor of a file drops all of the process's locks on it, so
// each of these steps could let a second writer in.
func TestLocksOutlastTheNodesOwnWork(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a", neverShip)
	node.PlainSQL(node.Path("app.db"), createTable+";"+insertBlobs(300, 3000))
	app := startPython(t, node)
	conn, other := app.open("app.db"), app.open("app.db")
	conn.Exec("INSERT INTO t VALUES('unshipped')")
	conn.Exec("BEGIN IMMEDIATE; INSERT INTO t VALUES('open')")

	for _, step := range []func(){
		func() { other.Exec(flush) },
		func() { other.Exec("PRAGMA wal_checkpoint; PRAGMA integrity_check; VACUUM INTO 'copy.db'") },
		func() { app.open("app.db").Close() },
		func() { app.open("other.db", "durability=bucket").Exec(createTable + ";" + insertBlobs(2000, 3000)) },
		func() { _, _ = app.tryConnect(node.URI("app.db", "name=another")) },
		func() { app.fork().quit() },
		func() { requireRestored(t, cluster, "app.db", countRows, "301") },
	} {
		step()
		requireLocked(t, node)
	}
	conn.Exec("COMMIT")
	requireReplicated(t, cluster, node, conn)
}

func TestLocksOutlastTheFirstSnapshot(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	node.PlainSQL(node.Path("app.db"), "PRAGMA journal_mode=WAL;"+createTable+";"+insertBlobs(300, 3000))
	app := startPython(t, node)
	reader := app.connect("app.db")
	reader.Require("BEGIN;"+countRows, "300")

	node.Proxy.Add(s3test.Match{Method: "PUT", Key: ".ltx", Times: 1}, s3test.Status(503))
	conn := app.open("app.db")
	harness.Eventually(t, func() error { return conn.TryExec("DELETE FROM t") })
	conn.Exec(flush)
	conn.Close()

	requireCheckpointBlocked(t, node)
	reader.Require("SELECT sum(length(x)) FROM t; COMMIT", fmt.Sprint(300*3000))
	requireReplicated(t, cluster, node, app.open("app.db"))
}

func TestFollowersReadLockOutlastsApply(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability=bucket")
	a, b := cluster.Node("a"), cluster.Node("b")
	leader := a.StartShell().Open("app.db")
	leader.Exec(createTable + ";" + insertBlobs(300, 3000))
	app := startPython(t, b)
	reader, other := app.open("app.db"), app.open("app.db")
	reader.Require("BEGIN; SELECT 1 FROM t LIMIT 1", "1")

	leader.Exec("DELETE FROM t; VACUUM;" + insertBlobs(1500, 3000))
	other.Exec(flush)
	other.Close()
	requireCheckpointBlocked(t, b)
	reader.Require(countRows+"; COMMIT", "300")
	reader.Require(countRows, "1500")
}

// requireCheckpointBlocked requires plain SQLite, in another process, to find a
// reader in the way of emptying app.db's WAL.
func requireCheckpointBlocked(t *testing.T, node *harness.Node) {
	t.Helper()
	result := node.RunOK("sqlite3", "-batch", "-init", "/dev/null", node.Path("app.db"), "PRAGMA wal_checkpoint(TRUNCATE)")
	require.Equal(t, "the busy flag in "+result, result[0], '1')
}

// Closing the copy's source drops every lock that the process holds on the file.
// Another process then believes itself the last, and removes the WAL.
func TestCopyAfterTheLastCloseLosesNoCommit(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
	app := startPython(t, cluster.Node("a"))
	conn := app.open("app.db")
	conn.Exec(createTable + "; INSERT INTO t VALUES(1)")
	conn.Close()
	app.do("__import__('shutil').copy('app.db', 'copy.db')")
	require.Equal(t, "the copy", app.node.PlainSQL("copy.db", listValues), "1")

	conn = app.open("app.db")
	conn.Exec("INSERT INTO t VALUES(2)")
	require.Equal(t, "another process", app.node.PlainSQL("app.db", listValues), "1,2")
	conn.Exec("INSERT INTO t VALUES(3)")
	require.Equal(t, "another process", app.node.PlainSQL("app.db", listValues), "1,2,3")
	requireReplicated(t, cluster, app.node, conn)
}
