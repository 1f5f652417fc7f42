package remote

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

func TestReadsWithoutALocalFile(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, node *harness.Node, p process) {
		writer := startWriter(cluster, 3000)
		reader := p.Open("app.db", "cache_size=1MiB", "poll_interval=1h")
		const point = "SELECT hex(body) FROM t WHERE id = 2222"
		reader.Require(point, writer.Text(point))
		s := statusOf(t, reader)
		if s.Role != "remote" || s.TXID != writer.Sync() || s.FetchedBytes == 0 || s.FetchedBytes > s.SizeBytes/20 || s.Requests != node.Proxy.Count("", "") {
			t.Errorf("after a point query and %d requests, the status is %+v", node.Proxy.Count("", ""), s)
		}

		// The sort and the temporary table outgrow SQLite's cache, and so need files.
		const sorted = "SELECT group_concat(id) FROM (SELECT id, body FROM t ORDER BY body LIMIT -1)"
		reader.Exec("PRAGMA temp_store=FILE; PRAGMA cache_size=10; PRAGMA temp.cache_size=10; CREATE TEMP TABLE copy AS SELECT * FROM t")
		reader.Require(sorted, writer.Text(sorted))
		reader.Require(strings.Replace(digest, "FROM t", "FROM copy", 1), writer.Text(digest))

		for _, write := range []string{"DELETE FROM t", "CREATE TABLE u(x)", "PRAGMA user_version=1", "VACUUM"} {
			reader.RequireCode(write, harness.ReadOnly)
		}
		if entries, err := os.ReadDir(node.Dir); err != nil || len(entries) > 0 {
			t.Errorf("the reader's directory holds %v: %v", entries, err)
		}
		if writes := node.Proxy.Count("", "") - node.Proxy.Count("GET", "") - node.Proxy.Count("LIST", ""); writes > 0 || strings.Contains(p.Stderr(), "walrust:") {
			t.Errorf("the reader made %d writes, and said %q", writes, p.Stderr())
		}
	})
}

func TestATransactionKeepsItsStateAndTheNextMovesOn(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, _ *harness.Node, p process) {
		writer := startWriter(cluster, 200)
		reader, other := p.Open("app.db"), p.Open("app.db")
		before := writer.Text(digest)
		reader.Exec("BEGIN; SELECT version FROM t WHERE id = 1")

		// This commit leaves the first page alone, and so its change counter.
		writer.Exec("UPDATE t SET version = 2")
		writer.Sync()
		other.WaitFor(digest, writer.Text(digest))
		reader.Require(digest, before)
		reader.Exec("COMMIT")
		reader.Require(digest, writer.Text(digest))

		writer.Exec("ALTER TABLE t ADD COLUMN added DEFAULT 7; CREATE INDEX by_body ON t(body); DELETE FROM t WHERE id > 20; VACUUM")
		reader.Require("PRAGMA walrust_sync", fmt.Sprint(writer.Sync()))
		reader.Require("SELECT sum(added) FROM t INDEXED BY by_body", "140")
		reader.Require("PRAGMA schema_version", writer.Text("PRAGMA schema_version"))
		reader.Require("PRAGMA integrity_check", "ok")
	})
}

func TestPastStates(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, node *harness.Node, p process) {
		writer := startWriter(cluster, 50)
		before, then := writer.Text(digest), statusOf(t, p.Open("app.db"))
		harness.Eventually(t, func() error {
			if time.Since(then.Timestamp) < 2*time.Millisecond {
				return fmt.Errorf("the clock is still at %v", then.Timestamp)
			}
			return nil
		})
		writer.Exec("DELETE FROM t WHERE id > 10")
		writer.Sync()

		for _, goal := range []string{fmt.Sprintf("txid=%d", then.TXID), "timestamp=" + then.Timestamp.Format(time.RFC3339Nano)} {
			past := p.Open("any-file", "name=app.db", goal)
			past.Require(digest, before)
			if s := statusOf(t, past); s.TXID != then.TXID || !s.Timestamp.Equal(then.Timestamp) {
				t.Errorf("%s shows %+v, want %+v", goal, s, then)
			}
			past.Close()
		}
		if _, err := p.TryOpen("app.db", "timestamp=10 minutes ago"); err == nil {
			t.Error("opened a state from before the log")
		}
		requireReported(t, p, "does not go back that far")

		// The leader takes its deleted rows back, past its own file and WAL.
		uri := writer.Node.URI("app.db", remote, fmt.Sprintf("txid=%d", then.TXID))
		writer.Exec(fmt.Sprintf("ATTACH '%s' AS past; INSERT INTO t SELECT * FROM past.t WHERE id > 10; DETACH past", uri))
		writer.Require(digest, before)

		past := p.Open("app.db", fmt.Sprintf("txid=%d", then.TXID))
		past.Exec(fmt.Sprintf("VACUUM INTO '%s'", node.Path("copy.db")))
		if got := node.PlainSQL(node.Path("copy.db"), digest); got != before {
			t.Errorf("VACUUM INTO wrote %s, want %s", got, before)
		}
	})
}

func TestALocalFileOfTheSameNameIsLeftAlone(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, node *harness.Node, p process) {
		writer := startWriter(cluster, 5)
		files, content := []string{"app.db", "app.db-wal", "app.db-journal"}, strings.Repeat("local", 300)
		for _, name := range files {
			if err := os.WriteFile(node.Path(name), []byte(content), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		reader := p.Open("app.db")
		reader.Require(digest, writer.Text(digest))
		reader.Close()
		for _, name := range files {
			if got, err := os.ReadFile(node.Path(name)); string(got) != content {
				t.Errorf("%s has changed: %v", name, err)
			}
		}
	})
}

// Both logs have one batch and the same schema cookie.
func TestANewLogBringsItsOwnSchema(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, _ *harness.Node, p process) {
		writer := startWriter(cluster, 5)
		reader := p.Open("app.db")
		reader.Require("SELECT count(*) FROM t", "5")
		other := writer.Node.StartShell().Open("other.db")
		other.Exec("PRAGMA page_size=1024; CREATE TABLE t(a, b); INSERT INTO t VALUES(1, 2)")
		other.Sync()
		for key, data := range cluster.Bucket.Contents("other.db/") {
			cluster.Bucket.Put(strings.Replace(key, "other.db", "app.db", 1), []byte(data))
		}
		reader.Exec("PRAGMA walrust_sync")
		reader.Require("SELECT * FROM t", "1|2")
	})
}
