package embedding

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestWALShrinksAfterALongReaderAndASlowStore(t *testing.T) {
	t.Parallel()
	const (
		stretchedBytes = 36 << 20
		shrunkBytes    = 16 << 20
	)
	cluster, leader, follower := startPair(t)
	leader.Exec("PRAGMA synchronous=OFF;" + createTable + "; INSERT INTO t VALUES('');" + flush)
	follower.WaitFor(countRows, "1")
	reader := leader.node.StartShell().Open("app.db")
	for _, conn := range []sqlConn{reader, follower} {
		conn.Require("BEGIN; SELECT length(x) FROM t", "0")
	}
	shipped := leader.Status().DurableTXID
	slow := leader.node.Proxy.Add(batchPuts, s3test.Delay(time.Hour))
	leader.Exec("UPDATE t SET x = 'first'")
	require.Eventually(t, "an upload is under way", func() bool { return slow.Hits() > 0 })

	wal := leader.node.Path("app.db-wal")
	for round := 0; fileSize(t, wal) < stretchedBytes; round++ {
		leader.Exec(fmt.Sprintf("UPDATE t SET x = printf('%%.*c', 1000000, '%c')", 'a'+round%26))
	}
	// Every commit has returned, though the upload has not, and the reader still has its snapshot.
	status := leader.Status()
	require.Equal(t, "the durable TXID", status.DurableTXID, shipped)
	require.Equal(t, "whether commits wait on disk", status.UnshippedBytes > 0, true)
	reader.Require("SELECT length(x) FROM t", "0")
	slow.Remove()
	leader.Exec(flush)
	follower.WaitTXID(leader.Status().TXID)
	for _, conn := range []sqlConn{reader, follower} {
		conn.Require("SELECT length(x) FROM t; COMMIT", "0")
	}

	for _, wal := range []string{wal, follower.Path() + "-wal"} {
		harness.Eventually(t, func() error {
			if size := fileSize(t, wal); size > shrunkBytes {
				return fmt.Errorf("%s has %d bytes", wal, size)
			}
			return nil
		})
	}
	requireReplicated(t, cluster, leader.node, leader, follower)
}

func TestTransactionLargerThanEveryBound(t *testing.T) {
	t.Parallel()
	const rows, rowBytes = 640, 100_000
	cluster := harness.NewCluster(t, harness.Directory, "max_unshipped=1MiB&durability=bucket")
	node := cluster.Node("a")
	leader := node.StartShell().Open("app.db")
	leader.Exec("PRAGMA synchronous=OFF;" + createTable)
	follower := cluster.Node("b").StartShell().Open("app.db")
	before := map[*harness.Conn]int64{leader: leader.Process.PeakRSSBytes(), follower: follower.Process.PeakRSSBytes()}

	leader.Exec(insertBlobs(rows, rowBytes))
	follower.WaitFor(countRows, fmt.Sprint(rows))
	for conn, peak := range before {
		added := conn.Process.PeakRSSBytes() - peak
		t.Logf("a transaction of %d MB added %d MB to node %s", rows*rowBytes/1_000_000, added/1e6, conn.Node.Name)
		if added > rows*rowBytes/2 {
			t.Errorf("node %s holds much of the transaction in memory", conn.Node.Name)
		}
	}
	leader.Exec("INSERT INTO t VALUES('after')")
	requireReplicated(t, cluster, node, leader, follower)
}
