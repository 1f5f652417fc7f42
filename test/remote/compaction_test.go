package remote

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestCompactionAndRetentionUnderOpenTransactions(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Versitygw)
	writer := startWriter(cluster, 300)
	compact := func() {
		t.Helper()
		cluster.Operator.RunOK(harness.Command(t), "compact", "--retention", "1ms", "--batch-retention", "1ms", cluster.URL("app.db"))
	}
	change := func(n int) string {
		writer.Exec(fmt.Sprintf("UPDATE t SET version = %d, body = randomblob(1000) WHERE id / 100 = %d", n+2, n%3))
		writer.Sync()
		return writer.Text(digest)
	}
	begin := func(name string) *harness.Conn {
		conn := cluster.Node(name, remote).StartShell().Open("app.db")
		conn.Exec("BEGIN; SELECT version FROM t WHERE id = 1")
		return conn
	}

	change(0)
	expired := begin("expired")
	change(1)
	want := change(2)
	retained := begin("retained")
	before := statusOf(t, retained)
	// Retention goes by the age of the snapshot, which must be over a millisecond.
	harness.Eventually(t, func() error {
		compact()
		if key := cluster.Bucket.Batches("app.db")[0]; len(cluster.Bucket.Get(key)) > 0 {
			return fmt.Errorf("%s is not yet a marker", key)
		}
		return nil
	})
	newest := change(3)

	retained.Require(digest, want)
	if after := statusOf(t, retained); after.TXID != before.TXID || after.Files >= before.Files {
		t.Errorf("the status went from %+v to %+v", before, after)
	}
	expired.RequireCode(digest, harness.IOErr)
	expired.Process.WaitStderr("no longer holds the state at TXID 2097152")
	// SQLite may have rolled back already.
	_ = expired.TryExec("ROLLBACK")
	expired.Require(digest, newest)
}
