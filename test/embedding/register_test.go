package embedding

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func registerCall(node *harness.Node, path string, options ...string) string {
	return fmt.Sprintf("SELECT walrust_register('%s', '%s')", path, query(node, append(options, "vfs=")...))
}

// register returns the full path that walrust gives.
func register(app *python, path string, options ...string) string {
	app.t.Helper()
	conn := app.connect(":memory:")
	defer conn.Close()
	return conn.Text(registerCall(app.node, path, options...))
}

func TestRegisteredPathReplicatesByEveryName(t *testing.T) {
	t.Parallel()
	paths := []string{"app.db", "./links/../app.db", "links/alias.db", "links/home/app.db"}
	for _, registered := range paths {
		inParallel(t, strings.ReplaceAll(registered, "/", " "), func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
			node := cluster.Node("a")
			require.OK(t, os.Mkdir(node.Path("links"), 0o755))
			require.OK(t, os.Symlink("../app.db", node.Path("links/alias.db")))
			require.OK(t, os.Symlink(node.Dir, node.Path("links/home")))
			dir, err := filepath.EvalSymlinks(node.Dir)
			require.OK(t, err)
			app := startPython(t, node)

			require.Equal(t, "the full path", register(app, registered, "durability=bucket"), filepath.Join(dir, "app.db"))
			for _, path := range append([]string{node.Path("app.db"), "file:app.db?mode=rw"}, paths...) {
				app.connect(path).Exec("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1)")
			}
			requireRestored(t, cluster, "app.db", countRows, fmt.Sprint(len(paths)+2))

			// A relative path means the file that it meant when it was registered.
			app.do("os.chdir('links')")
			requirePlainSQLite(app.connect("app.db"), "delete")
			app.connect("../app.db").Require("PRAGMA walrust_role", "leader")
		})
	}
}

func TestRegisterInTheShellAndInGo(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	a, b := cluster.Node("a"), cluster.Node("b")
	openRegistered := func(node *harness.Node, open func(db, uri string) (*harness.Conn, error)) *harness.Conn {
		setup, err := open("", ":memory:")
		require.OK(t, err)
		setup.Exec(registerCall(node, "app.db"))
		conn, err := open("app.db", "app.db")
		require.OK(t, err)
		return conn
	}
	leader := openRegistered(a, a.StartHost().TryOpenURI)
	leader.Exec(createTable + "; INSERT INTO t VALUES(1);" + flush)
	follower := openRegistered(b, b.StartShell().TryOpenURI)
	follower.Require(listValues, "1")
	follower.RequireCode("INSERT INTO t VALUES(2)", harness.ReadOnly)
	requireReplicated(t, cluster, a, leader, follower)
}

func TestUnregisteredFilesStayPlain(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica}
	app := startPython(t, node)
	register(app, "app.db")
	conn := app.connect("app.db")
	conn.Exec(createTable + "; ATTACH 'attached.db' AS side; CREATE TABLE side.s(x); VACUUM INTO 'copy.db'")

	requirePlainSQLite(app.connect("app.db2"), "delete")
	requirePlainSQLite(app.connect(":memory:"), "memory")
	requirePlainSQLite(app.connect(""), "delete")
	logged := app.connect("logged.db")
	logged.Exec("PRAGMA journal_mode=WAL")
	requirePlainSQLite(logged, "wal")
	require.Equal(t, "the WAL that plain SQLite leaves", fileSize(t, node.Path("logged.db-wal")), 0)
	for _, db := range []string{"app.db2", "logged.db", "attached.db", "copy.db"} {
		requirePlainFile(t, cluster, node, db)
	}
	requireReplicated(t, cluster, node, conn)
}

func TestRegisteredFileReplicatesWhenAttached(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
	app := startPython(t, cluster.Node("a"))
	register(app, "app.db", "durability=bucket")
	app.connect("plain.db").Exec("ATTACH 'app.db' AS app; CREATE TABLE app.t(x); INSERT INTO t VALUES(1)")
	requireRestored(t, cluster, "app.db", listValues, "1")
}

func TestRegisterRefusesBadArguments(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	app := startPython(t, node)
	conn := app.connect(":memory:")
	for call, cause := range map[string]string{
		registerCall(node, "app.db", "durabilty=bucket"):               "durabilty",
		registerCall(node, "app.db", "durability=sometimes"):           "sometimes",
		registerCall(node, "app.db", "replica="):                       "replica",
		registerCall(node, ""):                                         "path",
		registerCall(node, ":memory:"):                                 "path",
		registerCall(node, "file:app.db"):                              "path",
		registerCall(node, strings.Repeat("long/", 2000)):              "path",
		"SELECT walrust_register('app.db', '" + cluster.Replica + "')": "replica=",
		"SELECT walrust_register('app.db', NULL)":                      "options",
		"SELECT walrust_register(NULL, 'replica=store')":               "path",
		"SELECT walrust_register('app.db')":                            "arguments",
		// A database must not be able to redirect the program that reads it.
		"CREATE VIEW v AS " + registerCall(node, "app.db") + "; SELECT * FROM v": "unsafe use",
	} {
		err := conn.TryExec(call)
		requireCode(t, call, err, harness.GenericError)
		require.Contains(t, "the error of "+call, err.Error(), cause)
	}
	requirePlainSQLite(app.connect("app.db"), "delete")
	require.Equal(t, "requests to the store", node.Proxy.Count("", ""), 0)
}

func TestLaterRegistrationAndTheURIWin(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	app := startPython(t, cluster.Node("a"))
	for _, path := range []string{"one.db", "two.db"} {
		register(app, path, "name=first")
		register(app, path, "name=second")
	}
	require.Equal(t, "the name", app.connect("one.db").Status().Database, "second")
	require.Equal(t, "the name", app.connect("file:two.db?name=third").Status().Database, "third")
}

func TestRegistrationsCrossAFork(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip, "durability=bucket")
	parent := startPython(t, cluster.Node("a"))
	register(parent, "parent.db")
	child := parent.fork()
	requirePlainSQLite(child.connect("plain.db"), "delete")
	requireCode(t, "a bad registration in a child",
		child.connect(":memory:").TryExec(registerCall(child.node, "child.db", "role=king")), harness.GenericError)
	register(child, "child.db")
	for _, db := range []string{"parent.db", "child.db"} {
		conn := child.connect(db)
		conn.Exec(createTable + "; INSERT INTO t VALUES(1)")
		conn.Close()
	}

	grandchild := child.fork()
	for _, db := range []string{"parent.db", "child.db"} {
		grandchild.connect(db).Exec("INSERT INTO t VALUES(2)")
		requireRestored(t, cluster, db, listValues, "1,2")
	}
	parent.connect("child.db").Require("PRAGMA walrust_role", "")
}

func TestFirstRegistrationInAChild(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
	child := startPython(t, cluster.Node("a")).fork()
	register(child, "app.db", "durability=bucket")
	requireBucketDurability(cluster, child.connect("app.db"), "app.db")
}
