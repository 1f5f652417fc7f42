package integration

import (
	"context"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

// shipOnlyWhenAsked keeps commits in the open batch until a sync or a flush.
const shipOnlyWhenAsked = "sync_interval=1h"

var batchPuts = s3test.Match{Method: "PUT", Key: "/0000/"}

func waitHits(t *testing.T, rule *s3test.Rule, n int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	if err := rule.Wait(ctx, n); err != nil {
		t.Fatalf("%d of %d expected requests arrived: %v", rule.Hits(), n, err)
	}
}

func TestEachCommitTakesOneTXIDAndTheBatchHoldsThemAll(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
	leader := cluster.Node("a").StartHost().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	base := leader.Sync()
	batches := len(cluster.Bucket.Batches("app.db"))

	const commits = 20
	for range commits {
		leader.Exec("INSERT INTO t VALUES(1); BEGIN; INSERT INTO t VALUES(2); ROLLBACK; SELECT * FROM t")
	}
	if status := leader.WaitTXID(base + commits); status.TXID != base+commits || status.DurableTXID != base {
		t.Fatalf("%d commits after TXID %d the status is %+v", commits, base, status)
	}
	requireReplicated(t, cluster, leader)
	if got := len(cluster.Bucket.Batches("app.db")); got != batches+1 {
		t.Errorf("one sync made %d batches", got-batches)
	}
}

func TestAsyncCommitDoesNotWaitForTheBucket(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := cluster.Node("a").StartHost().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	shipped := leader.Sync()

	held := leader.Node.Proxy.Add(batchPuts, s3test.Hold())
	leader.Exec("INSERT INTO t VALUES(1)")
	waitHits(t, held, 1)
	leader.Exec("INSERT INTO t VALUES(2)")
	leader.WaitStatus("a backlog", func(s harness.Status) bool {
		return s.TXID > shipped && s.DurableTXID == shipped && s.UnshippedBytes > 0 && s.LagMillis > 0
	})

	held.Remove()
	leader.WaitStatus("no backlog", func(s harness.Status) bool { return s.DurableTXID == s.TXID && s.UnshippedBytes == 0 })
	requireRestored(t, cluster, "app.db", "SELECT x FROM t", "1\n2")
}

// A commit may miss the upload in flight and then wait for one sync interval,
// but it must not queue behind an ever longer line of batches.
func TestBacklogStaysBoundedWhenUploadsOutlastTheSyncInterval(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "sync_interval=20ms")
	host := cluster.Node("a").StartHost()
	leader, writer := host.Open("app.db"), host.Open("app.db")
	accounts := newLedger(t, leader)
	leader.Sync()
	uploads := leader.Node.Proxy.Add(batchPuts, s3test.Delay(200*time.Millisecond))
	workers := newWorkerGroup(t)
	workers.repeat(func() error { return accounts.transfer(writer) })

	waitHits(t, uploads, 6)
	txid := leader.Status().TXID
	waitHits(t, uploads, uploads.Hits()+4)
	if status := leader.Status(); status.DurableTXID < txid {
		t.Fatalf("three whole uploads after TXID %d was committed, the status is %+v", txid, status)
	}
	workers.stop()
	requireReplicated(t, cluster, leader)
}

func TestBucketDurabilityWaitsForThePut(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket", "renew_interval=100ms", shipOnlyWhenAsked)
		leader := start(cluster.Node("a")).Open("app.db")
		leader.Exec("CREATE TABLE t(x)")
		requireRestored(t, cluster, "app.db", "SELECT count(*) FROM t", "0")

		proxy := leader.Node.Proxy
		held := proxy.Add(batchPuts, s3test.Hold())
		outcome := make(chan error, 1)
		go func() { outcome <- leader.TryExec("INSERT INTO t VALUES(1)") }()
		waitHits(t, held, 1)
		// Renewals show that the process has had time in which to answer.
		waitHits(t, proxy.Add(s3test.Match{Method: "PUT", Key: "leader.json"}, s3test.Delay(0)), 2)
		if len(outcome) > 0 {
			t.Fatalf("the commit returned %v before its batch was in the bucket", <-outcome)
		}

		held.Remove()
		if err := <-outcome; err != nil {
			t.Fatal(err)
		}
		leader.Process.Kill()
		requireRestored(t, cluster, "app.db", "SELECT x FROM t", "1")
	})
}
