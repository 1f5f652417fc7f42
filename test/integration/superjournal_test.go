package integration

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// SQLite commits with a super-journal when a transaction writes two files that have rollback journals.

func attachPlain(conn *harness.Conn, names ...string) {
	for _, name := range names {
		conn.Exec(fmt.Sprintf("ATTACH 'file:%[1]s.db?vfs=unix' AS %[1]s; PRAGMA %[1]s.synchronous=FULL; CREATE TABLE %[1]s.t(x)", name))
	}
}

func insertInto(schemas ...string) string {
	script := "BEGIN;"
	for _, schema := range schemas {
		script += "INSERT INTO " + schema + ".t VALUES(1);"
	}
	return script + "COMMIT"
}

func TestCommitWithASuperJournalWaitsForTheBucket(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "durability=bucket")
		node := cluster.Node("a")
		app := start(node)
		longTimeout := app.Open("app.db")
		longTimeout.Exec("CREATE TABLE t(x); ATTACH '" + node.URI("second.db") + "' AS second; CREATE TABLE second.t(x)")
		attachPlain(longTimeout, "x", "y")
		longTimeout.Exec(insertInto("main", "second", "x", "y"))
		requireRestored(t, cluster, "app.db", "SELECT count(*) FROM t", "1")
		requireRestored(t, cluster, "second.db", "SELECT count(*) FROM t", "1")

		shortTimeout := app.Open("app.db", "commit_timeout=200ms")
		shortTimeout.Exec("ATTACH '" + node.URI("second.db", "commit_timeout=200ms") + "' AS second")
		attachPlain(shortTimeout, "v", "w")
		for _, schema := range []string{"main", "second"} {
			outage := node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Hold())
			shortTimeout.RequireCode(insertInto(schema, "v", "w"), harness.IOErr)
			outage.Remove()
			longTimeout.Text("PRAGMA " + schema + ".walrust_sync")
		}

		// The outcome was unknown, and the commits are whole in every file.
		shortTimeout.Require("SELECT (SELECT count(*) FROM main.t), (SELECT count(*) FROM second.t), (SELECT count(*) FROM v.t), (SELECT count(*) FROM w.t)", "2|2|2|2")
		requireRestored(t, cluster, "second.db", "SELECT count(*) FROM t", "2")
		cluster.RequireIdentical(shortTimeout)
	})
}

func TestCommitWithASuperJournalThatWalrustCannotSeeIsRefused(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "durability=bucket")
		node := cluster.Node("a")
		app := start(node)
		conn, err := app.TryOpenURI("plain.db", "file:plain.db")
		require.OK(t, err)
		conn.Exec("CREATE TABLE t(x); ATTACH '" + node.URI("app.db") + "' AS app; CREATE TABLE app.t(x)")
		attachPlain(conn, "x")
		const counts = "SELECT (SELECT count(*) FROM main.t), (SELECT count(*) FROM app.t), (SELECT count(*) FROM x.t)"

		conn.RequireCode(insertInto("main", "app", "x"), harness.ReadOnly)
		require.Mentions(t, conn.Text("SELECT walrust_last_error()"), "two files with rollback journals", "WAL mode")
		conn.Require(counts, "0|0|0")

		// These need no super-journal.
		conn.Exec(insertInto("main", "app"))
		conn.Require("PRAGMA x.journal_mode=WAL", "wal")
		conn.Exec(insertInto("main", "app", "x"))
		conn.Require(counts, "2|2|1")
		requireRestored(t, cluster, "app.db", "SELECT count(*) FROM t", "2")
	})
}

// Some versions of SQLite give such a database a super-journal, in memory, and others give it none.
func TestCommitBesideAMemdbDatabaseIsNotAcknowledgedInAnOutage(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		node := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "durability=bucket").Node("a")
		app := start(node)
		app.Open("app.db").Exec("CREATE TABLE t(x)")
		conn, err := app.TryOpenURI("scratch", "file:/scratch?vfs=memdb")
		require.OK(t, err)
		conn.Exec("ATTACH '" + node.URI("app.db", "commit_timeout=200ms") + "' AS app")
		attachPlain(conn, "x", "y")
		outage := node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Hold())
		defer outage.Remove()
		if err := conn.TryExec(insertInto("app", "x", "y")); !harness.HasCode(err, harness.ReadOnly) && !harness.HasCode(err, harness.IOErr) {
			t.Fatalf("the commit gave %v, want a refusal or a failed wait", err)
		}
	})
}

func TestFirstTransactionWithASuperJournalIsRefusedIfItMustWait(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
		app := start(cluster.Node("a"))
		const script = "BEGIN; CREATE TABLE main.t(x); INSERT INTO %s.t VALUES(1); COMMIT"

		async := app.Open("async.db")
		attachPlain(async, "x")
		async.Exec(fmt.Sprintf(script, "x"))
		requireReplicated(t, cluster, async)

		conn := app.Open("app.db", "durability=bucket")
		attachPlain(conn, "y")
		conn.RequireCode(fmt.Sprintf(script, "y"), harness.ReadOnly)
		require.Mentions(t, conn.Text("SELECT walrust_last_error()"), "first transaction", "journal_mode=WAL")
		conn.Require("SELECT (SELECT count(*) FROM main.sqlite_master), (SELECT count(*) FROM y.t)", "0|0")

		conn.Require("PRAGMA main.journal_mode=WAL", "wal")
		conn.Exec(fmt.Sprintf(script, "y"))
		requireRestored(t, cluster, "app.db", "SELECT name FROM sqlite_master", "t")
	})
}
