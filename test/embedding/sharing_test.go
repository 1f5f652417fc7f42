package embedding

import (
	"fmt"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestProcessesOnOneFileAllWriteAsOneNode(t *testing.T) {
	t.Parallel()
	for name, modes := range map[string][]string{
		"async":  {"async", "async", "async"},
		"fsync":  {"fsync", "fsync", "fsync"},
		"bucket": {"bucket", "bucket", "bucket"},
		"mixed":  durabilities,
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			node := cluster.Node("a")
			conns := []sqlConn{
				node.StartShell().Open("app.db", "durability="+modes[0]),
				node.StartHost().Open("app.db", "durability="+modes[1]),
				startPython(t, node).open("app.db", "durability="+modes[2]),
			}
			conns[2].Exec(createEntries)
			claim := cluster.Bucket.Lease()
			follower := cluster.Node("b").StartShell().Open("app.db")

			workload := newWriters(t)
			for _, w := range []*writer{workload.start(conns[0]), workload.start(conns[1]), workload.start(conns[2])} {
				w.waitCommits(15)
			}
			workload.stop()

			requireReplicated(t, cluster, node, conns[1], follower)
			workload.requireAllIn(cluster, "app.db")
			requireLeaseKept(t, cluster, claim)
			first := conns[0].Status()
			for _, conn := range conns {
				status := conn.Status()
				require.Equal(t, "the role", status.Role, harness.Leader)
				require.Equal(t, "the node", status.Node, claim.InstanceID)
				require.Equal(t, "the session", status.SessionID, claim.SessionID)
				require.Equal(t, "the TXID", status.TXID, first.TXID)
			}
			require.Equal(t, "epochs", len(cluster.Report().Epochs), 1)
		})
	}
}

func TestProcessesThatStartTogetherClaimOnce(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	workers := make([]*python, 5)
	for i := range workers {
		workers[i] = startPython(t, node)
	}
	var starting sync.WaitGroup
	for i, worker := range workers {
		starting.Go(func() {
			conn, err := worker.tryConnect(node.URI("app.db", "durability=bucket"))
			if err == nil {
				err = conn.TryExec(fmt.Sprintf("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(%d)", i+1))
			}
			if err != nil {
				t.Errorf("worker %d: %v", i, err)
			}
		})
	}
	starting.Wait()
	requireRestored(t, cluster, "app.db", "SELECT count(*), sum(x) FROM t", "5|15")
	require.Equal(t, "epochs", len(cluster.Report().Epochs), 1)
}

func TestBucketDurabilityHoldsInAProcessThatDoesNotRunTheNode(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
	node := cluster.Node("a")
	node.StartShell().Open("app.db").Exec(createTable + ";" + flush)
	guest := startPython(t, node)
	guest.open("app.db", "durability=bucket").Exec("INSERT INTO t VALUES(1)")
	requireRestored(t, cluster, "app.db", listValues, "1")

	node.Proxy.Add(batchPuts, s3test.Hold())
	err := guest.open("app.db", "durability=bucket&commit_timeout=200ms").TryExec("INSERT INTO t VALUES(2)")
	requireCode(t, "a commit that cannot reach the bucket", err, harness.IOErrFsync)
}

func TestShortJobsBesideARunningApplication(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, neverShip, endlessLease)
	node := cluster.Node("a")
	app := node.StartHost().Open("app.db")
	app.Exec(createTable)
	claim := cluster.Bucket.Lease()

	for i, durability := range durabilities {
		job := node.StartShell()
		job.Open("app.db", "durability="+durability).Exec("INSERT INTO t VALUES(1)")
		require.Equal(t, "the end of the job", job.Quit(), harness.Exit{})
		requireRestored(t, cluster, "app.db", countRows, fmt.Sprint(2*i+1))
		app.Exec("INSERT INTO t VALUES(2)")
	}
	requireLeaseKept(t, cluster, claim)
	requireReplicated(t, cluster, node, app)
}

func TestHandoverClosesTheGateInEveryProcess(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	a, b := cluster.Node("a", neverShip), cluster.Node("b")
	runnerA, guestA := a.StartShell().Open("app.db"), a.StartShell().Open("app.db")
	guestA.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
	runnerB, guestB := b.StartShell().Open("app.db"), b.StartShell().Open("app.db")
	guestB.RequireCode("INSERT INTO t VALUES(0)", harness.ReadOnly)

	guestB.Require("PRAGMA walrust_promote", "leader")
	runnerA.RequireCode("INSERT INTO t VALUES(0)", harness.ReadOnly)
	guestA.RequireCode("INSERT INTO t VALUES(0)", harness.ReadOnly)
	runnerB.Exec("INSERT INTO t VALUES(2)")
	guestB.Exec("INSERT INTO t VALUES(3)")
	requireReplicated(t, cluster, b, guestB, runnerA, guestA)
	guestA.Require(listValues, "1,2,3")
}

func TestProcessThatDisagreesOnTheLogIsRefused(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	app := node.StartShell().Open("app.db")
	app.Exec(createTable)
	claim := cluster.Bucket.Lease()

	guest := startPython(t, node)
	for _, option := range []string{"name=other.db", "node=other", "replica=" + cluster.Replica + "/other"} {
		_, err := guest.tryConnect(node.URI("app.db", option))
		requireCode(t, "an open with "+option, err, harness.CantOpen)
		require.Contains(t, "the last error", guest.lastError(), "another process")
	}
	guest.open("app.db").Exec("INSERT INTO t VALUES(1)")
	requireLeaseKept(t, cluster, claim)
	requireReplicated(t, cluster, node, app)
	require.Equal(t, "keys of the refused opens", len(cluster.Bucket.Keys("other")), 0)
}
