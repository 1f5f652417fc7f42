package embedding

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const listSchema = "SELECT group_concat(name) FROM (SELECT name FROM sqlite_schema ORDER BY name)"

func TestAttachedFilesReplicateOnlyWhenAsked(t *testing.T) {
	t.Parallel()
	cluster, leader, follower := startPair(t, "durability=bucket")
	leader.Exec(createTable + `; ATTACH 'plain.db' AS plain; ATTACH ':memory:' AS scratch;
		ATTACH '` + leader.node.URI("second.db", "durability=bucket") + `' AS second;
		CREATE TABLE plain.t(x); CREATE TABLE scratch.t(x); CREATE TABLE second.t(x);
		BEGIN; INSERT INTO main.t VALUES(1); INSERT INTO plain.t VALUES(2); INSERT INTO second.t VALUES(3); COMMIT;
		BEGIN; DELETE FROM main.t; DELETE FROM plain.t; DELETE FROM second.t; ROLLBACK`)
	requireRestored(t, cluster, "app.db", listValues, "1")
	requireRestored(t, cluster, "second.db", listValues, "3")
	leader.Require("PRAGMA plain.journal_mode", "delete")
	leader.Exec("DETACH plain; DETACH second")
	require.Equal(t, "the plain file", leader.node.PlainSQL("plain.db", listValues), "2")
	requirePlainFile(t, cluster, leader.node, "plain.db")

	requireReplicated(t, cluster, leader.node, leader, follower)
	follower.Require("ATTACH 'notes.db' AS notes; CREATE TABLE notes.n AS SELECT * FROM t; SELECT * FROM n", "1")
	follower.Require(listSchema, "t")
}

func TestTempTablesWorkOnBothRolesAndShipNothing(t *testing.T) {
	t.Parallel()
	cluster, leader, follower := startPair(t)
	leader.Exec(createTable + ";" + insertBlobs(200, 3000))
	requireReplicated(t, cluster, leader.node, leader, follower)
	batches := len(cluster.Bucket.Batches("app.db"))
	for _, conn := range []sqlConn{leader, follower} {
		conn.Require(`PRAGMA temp_store=FILE; PRAGMA temp.cache_size=5;
			CREATE TEMP TABLE scratch AS SELECT x FROM t ORDER BY x; CREATE INDEX temp.by_x ON scratch(x);
			DELETE FROM scratch WHERE rowid > 50; SELECT count(*) FROM scratch`, "50")
		conn.Require(listSchema, "t")
	}
	leader.Exec(flush)
	require.Equal(t, "batches", len(cluster.Bucket.Batches("app.db")), batches)
}

func TestVacuumIntoMakesAPlainCopyOnBothRoles(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	for _, name := range []string{"leader", "follower"} {
		node := cluster.Node(name)
		// With a replica in the environment, the copy's bare name would be enough to replicate it.
		node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica}
		conn := startPython(t, node).open("app.db", "durability=bucket")
		if name == "leader" {
			conn.Exec(createTable + "; INSERT INTO t VALUES(1)")
		}
		conn.Exec("VACUUM INTO 'copy.db'")
		require.Equal(t, "the "+name+"'s copy", node.PlainSQL("copy.db", listValues+";"+listSchema), "1\nt")
		requirePlainFile(t, cluster, node, "copy.db")
	}
}

func tryBackup(from, to *pyConn, pagesPerStep int) error {
	return from.tryEval(nil, from.name+".backup("+to.name+", pages=%s)", pagesPerStep)
}

func TestBackupAPI(t *testing.T) {
	t.Parallel()
	for _, target := range []string{"new", "in use"} {
		inParallel(t, "into a database that is "+target, func(t *testing.T) {
			cluster, leader, follower := startPair(t, neverShip, "durability=bucket")
			if target == "in use" {
				leader.Exec("CREATE TABLE old AS SELECT zeroblob(900000)")
			}
			source := leader.connect("source.db")
			source.Exec(createTable + ";" + insertBlobs(100, 3000))
			require.OK(t, tryBackup(source, leader, 7))
			requireRestored(t, cluster, "app.db", countRows+";"+listSchema, "100\nt")
			leader.Exec("INSERT INTO t VALUES(1)")
			requireRestored(t, cluster, "app.db", countRows, "101")
			requireReplicated(t, cluster, leader.node, leader, follower)
		})
	}
	inParallel(t, "on a follower", func(t *testing.T) {
		cluster, leader, follower := startPair(t)
		leader.Exec(createTable + ";" + insertBlobs(100, 3000))
		requireReplicated(t, cluster, leader.node, leader, follower)
		app := startPython(t, follower.Node)
		replica, copied := app.open("app.db"), app.connect("copy.db")
		require.OK(t, tryBackup(replica, copied, 7))
		copied.Require(countRows+"; DELETE FROM t", "100")
		requireCode(t, "a backup into a follower", tryBackup(copied, replica, -1), harness.ReadOnly)
		requireReplicated(t, cluster, leader.node, leader, follower)
	})
}

func TestBlobIO(t *testing.T) {
	t.Parallel()
	cluster, leader, follower := startPair(t, neverShip, "durability=bucket")
	leader.Exec(createTable + "; INSERT INTO t VALUES(zeroblob(100000))")
	leader.do("with " + leader.name + ".blobopen('t', 'x', 1) as blob: blob.seek(70000); blob.write(b'walrus')")
	requireRestored(t, cluster, "app.db", "SELECT substr(x, 70001, 6) FROM t", "walrus")
	requireReplicated(t, cluster, leader.node, leader, follower)

	replica := startPython(t, follower.Node).open("app.db")
	var text string
	replica.eval(&text, replica.name+".blobopen('t', 'x', 1, readonly=True)[70000:70006].decode()")
	require.Equal(t, "the follower's blob", text, "walrus")
	requireCode(t, "opening a follower's blob to write", replica.tryEval(nil, replica.name+".blobopen('t', 'x', 1)"), harness.ReadOnly)
}

func TestVirtualTables(t *testing.T) {
	t.Parallel()
	const script = `CREATE VIRTUAL TABLE notes USING fts5(body); CREATE VIRTUAL TABLE boxes USING rtree(id, low, high);
		INSERT INTO notes VALUES('the walrus and the carpenter'), ('oysters'); INSERT INTO boxes VALUES(1, 0, 5), (2, 10, 15);
		INSERT INTO notes(notes) VALUES('optimize')`
	cluster, leader, follower := startPair(t)
	leader.Exec(script)
	requireReplicated(t, cluster, leader.node, leader, follower)
	follower.Require("SELECT rowid FROM notes('walrus'); SELECT id FROM boxes WHERE low > 7", "1\n2")
	follower.RequireCode("INSERT INTO notes VALUES('stray')", harness.ReadOnly)
	follower.Require(listSchema, leader.connect(":memory:").Text(script+";"+listSchema))
}

// walrust's own connections, the follower's shell and the restore all lack the
// application's collation and function, and must not need them.
func TestCustomCollationsAndFunctionsInTheSchema(t *testing.T) {
	t.Parallel()
	extend := func(conn *pyConn) *pyConn {
		conn.do(conn.name + ".create_collation('backwards', lambda a, b: (a < b) - (a > b))")
		conn.do(conn.name + ".create_function('twice', 1, lambda text: text * 2, deterministic=True)")
		return conn
	}
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := startPython(t, cluster.Node("a")).open("app.db")
	follower := cluster.Node("b", "role=follower").StartShell().Open("app.db")
	extend(leader).Exec(`CREATE TABLE t(x TEXT COLLATE backwards UNIQUE CHECK(twice(x) <> ''));
		CREATE INDEX doubled ON t(twice(x)); INSERT INTO t VALUES('b'), ('a'), ('c')`)
	requireReplicated(t, cluster, leader.node, leader, follower)
	extend(startPython(t, follower.Node).open("app.db")).Require("SELECT x FROM t ORDER BY x", "c\nb\na")

	// A change made without the shim is checked before it ships.
	leader.quit()
	plain := extend(startPlainPython(t, leader.node).connect("app.db"))
	plain.Exec("INSERT INTO t VALUES('d')")
	plain.quit()
	restarted := extend(startPython(t, leader.node).open("app.db"))
	requireReplicated(t, cluster, leader.node, restarted, follower)
	restarted.Require(countRows, "4")
}
