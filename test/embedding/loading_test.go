package embedding

import (
	"bytes"
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// requirePlainSQLite uses pragmas and modes that walrust would answer otherwise.
func requirePlainSQLite(conn *pyConn, journalMode string) {
	conn.t.Helper()
	conn.Require("PRAGMA walrust_role", "")
	conn.Require("CREATE TABLE plain(x); INSERT INTO plain VALUES(1); SELECT x FROM plain", "1")
	conn.Require("PRAGMA journal_mode", journalMode)
	conn.Require("PRAGMA locking_mode=EXCLUSIVE", "exclusive")
	conn.Close()
}

func TestLoadingAgainChangesNothing(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a", neverShip)
	// Even a replica in the environment is for the walrust VFS alone.
	node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica}
	app := startPython(t, node)
	app.do("load()")
	conn := app.open("app.db")
	conn.Exec(createTable)
	claim := cluster.Bucket.Lease()

	app.do("load()")
	app.do(conn.name + ".enable_load_extension(True); " + conn.name + ".load_extension(LIBRARY)")
	conn.Exec("INSERT INTO t VALUES(1)")
	requirePlainSQLite(app.connect("plain.db"), "delete")
	requirePlainSQLite(app.connect(":memory:"), "memory")
	requirePlainSQLite(app.connect("file:shared?mode=memory&cache=shared"), "memory")
	requirePlainSQLite(app.connect(""), "delete")
	requirePlainFile(t, cluster, node, "plain.db")

	conn.Close()
	child := app.fork()
	child.do("load()")
	appendValue(child, 2)
	requirePlainSQLite(child.connect("child.db"), "delete")
	child.quit()
	requireLeaseKept(t, cluster, claim)
	app.quit()
	requireRestored(t, cluster, "app.db", listValues, "1,2")
}

// Two packages in one program may each bring the library along.
func TestSecondCopyOfTheLibraryDefersToTheFirst(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a", neverShip)
	require.OK(t, harness.CopyFile(harness.Library(t)+".so", node.Path("libwalrust.so")))
	app := startPython(t, node)
	conn := app.open("app.db")
	conn.Exec(createTable)

	app.do("load(%s)", node.Path("libwalrust"))
	app.open("app.db").Exec("INSERT INTO t VALUES(1)")
	register(app, "registered.db")
	app.connect("registered.db").Exec(createTable + "; INSERT INTO t VALUES(2)")
	app.endBy(exitWithoutClosing)
	requireRestored(t, cluster, "app.db", listValues, "1")
	requireRestored(t, cluster, "registered.db", listValues, "2")
	require.Equal(t, "epochs", len(cluster.Report().Epochs), 1)
}

func TestConnectionsFromBeforeTheLoadAreUnaffected(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	app := startPlainPython(t, node)
	early := app.connect("early.db")
	early.Exec("BEGIN;" + createTable)
	app.do("load()")
	appendValue(app, 1)
	early.Exec("COMMIT")
	requirePlainSQLite(early, "delete")
	requirePlainFile(t, cluster, node, "early.db")
}

// A program that names the VFS in sqlite3_open_v2 has no URI to tell its main database from an attached file.
func TestEveryConnectionThatNamesTheVFSIsReplicated(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := cluster.Node("a").StartShell()
	for _, db := range []string{"app.db", "second.db", "damaged.db"} {
		leader.Open(db).Exec("CREATE TABLE t(x); PRAGMA walrust_sync")
	}
	node := cluster.Node("b", "role=follower")
	node.StartShell().Open("damaged.db").Process.Quit()
	require.OK(t, os.WriteFile(node.Path("damaged.db"), bytes.Repeat([]byte("x"), 8192), 0o644))

	node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica, "WALRUST_ROLE=follower"}
	p := startPython(t, node)
	p.do(`import ctypes
sqlite = ctypes.CDLL("libsqlite3.so.0")
def insert_on_new_connection(name):
    db = ctypes.c_void_p()
    return sqlite.sqlite3_open_v2(name.encode(), ctypes.byref(db), 6, b"walrust") or sqlite.sqlite3_exec(db, b"INSERT INTO t VALUES(1)", None, None, None)`)
	for _, write := range []struct {
		db   string
		want harness.Code
	}{
		{"app.db", harness.ReadOnly}, {"app.db", harness.ReadOnly}, {"second.db", harness.ReadOnly},
		{"damaged.db", harness.CantOpen}, {"damaged.db", harness.ReadOnly},
	} {
		var code harness.Code
		require.OK(t, p.tryEval(&code, "insert_on_new_connection(%s)", write.db))
		require.Equal(t, "the result of a write to the follower's "+write.db, code, write.want)
	}
}
