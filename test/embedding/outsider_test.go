package embedding

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// outsideWrites are made by plain SQLite. Each adds one row, and leaves a different trace in the WAL.
var outsideWrites = map[string]string{
	"insert":           "INSERT INTO t VALUES('outside')",
	"checkpoint":       "INSERT INTO t VALUES('outside'); PRAGMA wal_checkpoint(TRUNCATE)",
	"vacuum and alter": "INSERT INTO t VALUES('outside'); CREATE INDEX by_x ON t(x); VACUUM",
}

// withEachOutsideWrite starts a leader and a follower that hold one row.
func withEachOutsideWrite(t *testing.T, test func(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn, write string)) {
	for name, write := range outsideWrites {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3)
			leader := cluster.Node("a").StartShell().Open("app.db")
			leader.Exec(createTable + "; INSERT INTO t VALUES(1);" + flush)
			test(t, cluster, leader, cluster.Node("b", "role=follower").StartShell().Open("app.db"), write)
		})
	}
}

func TestRunningLeaderShipsAnOutsideWrite(t *testing.T) {
	t.Parallel()
	withEachOutsideWrite(t, func(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn, write string) {
		leader.Node.PlainSQL(leader.Path(), write)
		follower.WaitFor(listValues, "1,outside")
		leader.Exec("INSERT INTO t VALUES(2)")
		requireReplicated(t, cluster, leader.Node, leader, follower)
	})
}

func TestStoppedLeaderShipsAnOutsideWriteWhenItReturns(t *testing.T) {
	t.Parallel()
	withEachOutsideWrite(t, func(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn, write string) {
		leader.Process.Quit()
		leader.Node.PlainSQL(leader.Path(), write)
		leader = leader.Node.StartShell().Open("app.db")
		requireReplicated(t, cluster, leader.Node, leader, follower)
		follower.Require(listValues, "1,outside")
	})
}

func TestRunningFollowerSavesAnOutsideWrite(t *testing.T) {
	t.Parallel()
	withEachOutsideWrite(t, func(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn, write string) {
		follower.Node.PlainSQL(follower.Path(), write)
		requireRescuedAndFollowing(t, cluster, leader, follower)
	})
}

func TestStoppedFollowerSavesAnOutsideWriteWhenItReturns(t *testing.T) {
	t.Parallel()
	withEachOutsideWrite(t, func(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn, write string) {
		follower.Process.Quit()
		follower.Node.PlainSQL(follower.Path(), write)
		requireRescuedAndFollowing(t, cluster, leader, follower.Node.StartShell().Open("app.db"))
	})
}

func requireRescuedAndFollowing(t *testing.T, cluster *harness.Cluster, leader, follower *harness.Conn) {
	t.Helper()
	status := follower.WaitStatus("a rescue", func(s harness.Status) bool { return len(s.Rescued) > 0 })
	follower.Process.WaitStderr(status.Rescued[0])
	require.Equal(t, "the rescued rows", cluster.Operator.PlainSQL(status.Rescued[0], listValues), "1,outside")
	leader.Exec("INSERT INTO t VALUES(2)")
	follower.WaitFor(listValues, "1,2")
	cluster.RequireIdentical(leader, follower)
	requireNoErrorOrRescue(t, leader)
}
