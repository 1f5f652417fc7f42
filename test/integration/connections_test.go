package integration

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestManyConnectionsWriteSeveralDatabases(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	leaderHost, followerHost := cluster.Node("a").StartHost(), cluster.Node("b").StartHost()
	type database struct {
		leader, follower *harness.Conn
		ledger           *ledger
	}
	var databases []database
	for _, name := range []string{"app.db", "app.db2", "other"} {
		leader := leaderHost.Open(name)
		accounts := newLedger(t, leader)
		leader.Sync()
		databases = append(databases, database{leader, followerHost.Open(name), accounts})
	}

	workers := newWorkerGroup(t)
	for _, db := range databases {
		for range 3 {
			writer := leaderHost.Open(db.leader.DB)
			workers.repeat(func() error { return db.ledger.transfer(writer) })
		}
		workers.repeat(audit(db.follower))
	}
	for _, db := range databases {
		db.ledger.waitTransfers(100)
	}
	workers.stop()

	lease := cluster.Bucket.Lease()
	for _, db := range databases {
		requireReplicated(t, cluster, db.leader, db.follower)
		db.ledger.requireComplete(db.leader, db.follower)
		if status := db.leader.Status(); status.SessionID != lease.SessionID || status.Database != db.leader.DB {
			t.Errorf("%v has status %+v under the lease %+v", db.leader, status, lease)
		}
	}
}

func TestTakeoverCoversEveryDatabase(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, harness.QuickFailover, "durability=bucket")
	shell, host := cluster.Node("a").StartShell(), cluster.Node("b").StartHost()
	var followers []*harness.Conn
	for i := range 3 {
		name := fmt.Sprintf("shard%d.db", i)
		shell.Open(name).Exec(fmt.Sprintf("CREATE TABLE t(x); INSERT INTO t VALUES('%s')", name))
		followers = append(followers, host.Open(name))
	}

	shell.Kill()
	for _, conn := range followers {
		conn.WaitRole(harness.Leader)
		conn.Exec("INSERT INTO t VALUES('new leader')")
		requireReplicated(t, cluster, conn)
		conn.Require("SELECT x FROM t", conn.DB+"\nnew leader")
	}
}

func TestNameOptionPicksTheDatabaseInTheBucket(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := cluster.Node("a").StartShell().Open("local.db", "name=orders")
	leader.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
	leader.Sync()

	if keys := cluster.Bucket.Keys("local.db"); len(keys) > 0 {
		t.Errorf("the file's own name reached the bucket: %q", keys)
	}
	cluster.Node("b").StartHost().Open("orders").Require("SELECT x FROM t", "1")
}
