package sqlite

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	shipOnlyWhenAsked = "sync_interval=1h"

	createTables = "CREATE TABLE t(id INTEGER PRIMARY KEY, mark, body); CREATE TABLE other(body)"
	summary      = "SELECT count(*), total(id * mark), total(length(body) * unicode(body)), (SELECT count(*) FROM other) FROM t"
)

func insertRows(count int) string {
	return "INSERT INTO t(mark, body) SELECT n, printf('%.*c', 1500 + n, char(65 + n % 26)) FROM " + harness.Series(count) + ";"
}

var rewriteAndRollBack = "SAVEPOINT s; INSERT INTO other SELECT body FROM t; UPDATE other SET body = lower(body) WHERE rowid > 25; ROLLBACK TO s;"

// steps each end with no transaction open.
var steps = []struct{ name, script string }{
	{"commit", strings.Repeat(insertRows(1), 20) + insertRows(3) + insertRows(150)},
	{"spill", "PRAGMA cache_size=5; BEGIN;" + insertRows(60) + "UPDATE t SET mark = mark + 1; UPDATE t SET body = lower(body); COMMIT;" +
		"BEGIN; DELETE FROM t WHERE id % 2; ROLLBACK;" + insertRows(1)},
	{"savepoint", "BEGIN;" + rewriteAndRollBack + "UPDATE t SET mark = 7 WHERE id = 1; COMMIT;" +
		"BEGIN; UPDATE t SET mark = 8 WHERE id > 200;" + rewriteAndRollBack + "UPDATE t SET mark = 9 WHERE id < 90; COMMIT; PRAGMA cache_size=2000"},
	{"checkpoint", "PRAGMA wal_checkpoint(PASSIVE);" + insertRows(2) + "PRAGMA wal_checkpoint(FULL);" + insertRows(2) +
		"PRAGMA wal_checkpoint(RESTART);" + insertRows(2) + "PRAGMA wal_checkpoint(TRUNCATE);" + insertRows(2) +
		"PRAGMA wal_autocheckpoint=5;" + strings.Repeat(insertRows(4), 10) + "DELETE FROM t WHERE id % 3; VACUUM"},
}

// runMainJob commits, ships, follows, is killed, restarts, hands over and restores. Debian's
// SQLite without walrust runs the same statements, and says what the result must be.
func runMainJob(t *testing.T, b build, synchronous, psow string, env ...string) {
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "renew_interval=100ms", "psow="+psow)
	node, second := b.node(t, cluster, "a"), b.node(t, cluster, "b")
	node.Env, second.Env = env, env
	reference, err := cluster.Node("reference").StartPlainShell().TryOpenURI("plain.db", ":memory:")
	require.OK(t, err)
	open := func(node *harness.Node, options ...string) *harness.Conn {
		conn := node.StartShell().Open("app.db", options...)
		conn.Exec("PRAGMA synchronous=" + synchronous)
		return conn
	}
	leader := open(node)
	run := func(script string) {
		t.Helper()
		leader.Exec(script)
		reference.Exec(script)
	}
	requireContent := func(what, path string) {
		t.Helper()
		require.Equal(t, what, cluster.Operator.PlainSQL(path, summary+"; PRAGMA integrity_check"), reference.Text(summary)+"\nok")
	}

	run(createTables)
	leader.Sync()
	follower := open(second)
	for _, step := range steps {
		run(step.script)
		requireContent("what SQLite recovers after "+step.name, node.Image("app.db"))
		cluster.RequireIdentical(leader, follower)
	}

	// The kill finds commits that are not shipped, and a transaction that has spilled.
	run(strings.Repeat(insertRows(1), 10))
	leader.Exec("PRAGMA cache_size=5; BEGIN; UPDATE t SET mark = 0")
	leader.Process.Kill()
	requireContent("what SQLite recovers after the kill", node.Image("app.db"))
	leader = open(node, "durability=bucket")
	run(insertRows(1))
	requireContent("the bucket after a restart", cluster.Restore("app.db"))

	follower.Require("PRAGMA walrust_promote", "leader")
	leader, follower = follower, leader
	run(insertRows(5))
	cluster.RequireIdentical(leader, follower)
	requireContent("the bucket after a handover", cluster.Restore("app.db"))
	for _, conn := range []*harness.Conn{leader, follower} {
		require.Equal(t, "rescued files", len(conn.Status().Rescued), 0)
	}
}

func takesOverFromAKilledLeader(t *testing.T, b build) {
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "durability=bucket", "lease_ttl=4s&renew_interval=250ms")
	leader := b.node(t, cluster, "a").StartShell().Open("app.db")
	leader.Exec("PRAGMA synchronous=NORMAL;" + createTables + ";" + strings.Repeat(insertRows(1), 10))
	follower := b.node(t, cluster, "b").StartShell().Open("app.db")
	leader.Process.Kill()
	follower.WaitRole(harness.Leader)
	follower.Exec(insertRows(1))
	require.Equal(t, "rows in the bucket", cluster.Operator.PlainSQL(cluster.Restore("app.db"), "SELECT count(*) FROM t"), "11")
}

func meetsTheGates(t *testing.T, b build) {
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
	node := b.node(t, cluster, "a")
	shell := node.StartShell()
	leader := shell.Open("app.db")
	if b.version != "" {
		leader.Require("SELECT sqlite_version()", b.version)
	}
	leader.Exec(createTables + "; PRAGMA walrust_sync")
	if b.name != blocking.name { // whose API armour objects to a call made during an open
		require.Equal(t, "what the self-test has left in the host's log", shell.Log(), "")
	}

	follower := b.node(t, cluster, "b").StartShell().Open("app.db")
	follower.Require("SELECT count(*) FROM t", "0")
	follower.RequireCode("BEGIN IMMEDIATE", harness.ReadOnly)

	durable := shell.Open("app.db", "reads=durable&commit_timeout=200ms")
	durable.Require("SELECT count(*) FROM t", "0")
	node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Hold())
	leader.Exec(insertRows(1))
	durable.RequireCode("SELECT count(*) FROM t", harness.IOErr)
	durable.RequireCode("BEGIN IMMEDIATE", harness.IOErr)
}

func waitsWithASuperJournal(t *testing.T, b build) {
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "durability=bucket")
	node := b.node(t, cluster, "a")
	shell := node.StartShell()
	shell.Open("app.db").Exec("CREATE TABLE t(x)")
	const writeAll = "BEGIN; INSERT INTO main.t VALUES(1); INSERT INTO a.t VALUES(1); INSERT INTO b.t VALUES(1); COMMIT"

	plain, err := shell.TryOpenURI("a.db", "a.db")
	require.OK(t, err)
	plain.Exec("CREATE TABLE t(x); ATTACH 'b.db' AS b; CREATE TABLE b.t(x); ATTACH '" + node.URI("app.db") + "' AS a")
	plain.RequireCode(writeAll, harness.ReadOnly)
	plain.Exec("BEGIN; INSERT INTO main.t VALUES(1); INSERT INTO a.t VALUES(1); COMMIT")

	shortTimeout := shell.Open("app.db", "commit_timeout=200ms")
	shortTimeout.Exec("ATTACH 'a.db' AS a; ATTACH 'b.db' AS b")
	outage := node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Hold())
	shortTimeout.RequireCode(writeAll, harness.IOErr)
	outage.Remove()
	shortTimeout.Require("SELECT (SELECT count(*) FROM main.t), (SELECT count(*) FROM a.t), (SELECT count(*) FROM b.t)", "2|2|1")
	cluster.RequireIdentical(shell.Open("app.db"))
}

func runMatrix(t *testing.T, b build) {
	for name, test := range map[string]func(*testing.T, build){
		"takeover": takesOverFromAKilledLeader, "gates": meetsTheGates, "super-journal": waitsWithASuperJournal} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, b)
		})
	}
	for _, synchronous := range []string{"OFF", "NORMAL", "FULL", "EXTRA"} {
		for _, psow := range []string{"0", "1"} {
			t.Run(fmt.Sprintf("synchronous=%s,psow=%s", synchronous, psow), func(t *testing.T) {
				t.Parallel()
				runMainJob(t, b, synchronous, psow)
			})
		}
	}
}

func TestMatrix(t *testing.T) {
	t.Parallel()
	for _, b := range []build{oldest, debian, newest, blocking} {
		t.Run(b.name, func(t *testing.T) {
			t.Parallel()
			runMatrix(t, b)
		})
	}
}

func TestSoakMatrixOnTheLatestRelease(t *testing.T) {
	if os.Getenv("WALRUST_SOAK") != "1" {
		t.Skip("set WALRUST_SOAK=1, or run `make soak`")
	}
	runMatrix(t, build{"latest", "", compileOnce(release("latest"))})
}
