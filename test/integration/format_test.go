package integration

import (
	"fmt"
	"path"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// TestOtherToolsReadTheLog uses a log with growth, shrinkage and a change of leader.
func TestOtherToolsReadTheLog(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Versitygw, shipOnlyWhenAsked)
	first := cluster.Node("a").StartShell().Open("app.db")
	for _, change := range []string{
		"CREATE TABLE t(id INTEGER PRIMARY KEY, body)",
		"INSERT INTO t SELECT n, randomblob(3000) FROM " + series(300),
		"UPDATE t SET body = 'short' WHERE id % 3 = 0; CREATE INDEX by_length ON t(length(body))",
		"DELETE FROM t WHERE id > 50; VACUUM",
	} {
		first.Exec(change)
		first.Sync()
	}
	second := cluster.Node("b").StartHost().Open("app.db")
	first.Process.Quit()
	second.WaitRole(harness.Leader)
	second.Exec("INSERT INTO t(body) SELECT randomblob(5000) FROM " + series(40))
	requireReplicated(t, cluster, second)

	operator := cluster.Operator
	for i, key := range cluster.Bucket.Batches("app.db") {
		if want := fmt.Sprintf("%016x-%016x.ltx", i<<20+1, (i+1)<<20); path.Base(key) != want {
			t.Errorf("batch %d is named %s, want %s", i, key, want)
		}
		file := operator.Path(path.Base(key))
		writeFile(t, file, string(cluster.Bucket.Get(key)))
		if out := operator.RunOK(harness.Tool(t, "ltx"), "verify", file); strings.TrimSpace(out) != "ok" {
			t.Errorf("ltx verify %s: %s", key, out)
		}
	}

	restored := operator.Path("litestream.db")
	operator.RunOK(harness.Tool(t, "litestream"), "restore", "-o", restored,
		cluster.URL("app.db")+"?region=us-east-1&forcePathStyle=true&endpoint="+operator.Proxy.URL)
	second.Node.RequireImage("app.db", restored)

	checksum := strings.TrimSpace(operator.RunOK(harness.Tool(t, "ltx"), "checksum", restored))
	if reported := second.Status().Checksum; reported != checksum {
		t.Errorf("walrust_status gives the checksum %s, and ltx computes %s", reported, checksum)
	}
}
