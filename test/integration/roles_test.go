package integration

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestShellLeadsGoFollowsAndTakesOver(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, backend, harness.QuickFailover, "durability=bucket")
			nodeA := cluster.Node("a", "node=a", "address=http://127.0.0.1:1/a")
			shell := nodeA.StartShell()
			first := shell.Open("app.db")
			first.Exec(`CREATE TABLE notes(id INTEGER PRIMARY KEY, author TEXT, body BLOB);
				CREATE INDEX notes_by_author ON notes(author);
				INSERT INTO notes(author, body) SELECT 'a', randomblob(n) FROM ` + series(500))
			before := first.Status()
			if before.Role != harness.Leader || before.Node != "a" || before.Leader != "a" || before.Database != "app.db" {
				t.Fatalf("the first node on an empty prefix has status %+v", before)
			}

			host := cluster.Node("b", "node=b").StartHost()
			writer, reader := host.Open("app.db"), host.Open("app.db")
			reader.Require("SELECT count(*) FROM notes", "500")
			if s := reader.Status(); s.Role != harness.Follower || s.Leader != "a" || s.LeaderAddress != "http://127.0.0.1:1/a" {
				t.Fatalf("the second node has status %+v", s)
			}
			insert := writer.Prepare("INSERT INTO notes(author) VALUES(?)")
			if _, err := insert.TryQuery("too early"); !harness.HasCode(err, harness.ReadOnly) {
				t.Fatalf("a write on the follower gave %v, want SQLITE_READONLY", err)
			}
			first.Exec("DELETE FROM notes WHERE id > 400")
			reader.WaitFor("SELECT count(*) FROM notes", "400")
			requireReplicated(t, cluster, first, reader)

			first.Exec("INSERT INTO notes(author) VALUES('last words')")
			shell.Kill()
			after := writer.WaitRole(harness.Leader)
			if after.Epoch <= before.Epoch || after.SessionID == before.SessionID || after.Leader != "b" {
				t.Fatalf("the status went from %+v on the old leader to %+v on the new", before, after)
			}
			insert.Query("b")
			const authors = "SELECT author, count(*) FROM notes GROUP BY author"
			reader.Require(authors, "a|400\nb|1\nlast words|1")
			requireReplicated(t, cluster, writer)

			returned := nodeA.StartShell().Open("app.db")
			returned.RequireCode("DELETE FROM notes", harness.ReadOnly)
			cluster.RequireIdentical(writer, returned)
			returned.Require(authors, "a|400\nb|1\nlast words|1")
		})
	}
}

func TestFollowerRefusesEveryKindOfWrite(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		leader := startOther(cluster.Node("a")).Open("app.db")
		leader.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
		leader.Sync()
		follower := start(cluster.Node("b")).Open("app.db")
		if role := follower.Role(); role != harness.Follower {
			t.Fatalf("the second node is a %s", role)
		}

		for _, write := range []string{
			"INSERT INTO t VALUES(2)", "UPDATE t SET x = 3", "DELETE FROM t", "CREATE TABLE u(x)",
			"DROP TABLE t", "BEGIN IMMEDIATE", "PRAGMA user_version = 7", "VACUUM",
		} {
			follower.RequireCode(write, harness.ReadOnly)
			follower.Require("SELECT x FROM t", "1")
		}
		leader.Exec("INSERT INTO t VALUES(4)")
		cluster.RequireIdentical(leader, follower)
		follower.Require("SELECT x FROM t", "1\n4")
	})
}
