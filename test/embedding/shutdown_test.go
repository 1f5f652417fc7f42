package embedding

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const shutdown = "SELECT walrust_shutdown()"

func TestShutdownFunction(t *testing.T) {
	asLoadedAndForked(t, func(t *testing.T, cluster *harness.Cluster, app *python) {
		app.connect(":memory:").Require(shutdown, "")
		conn := app.open("app.db", neverShip)
		conn.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
		conn.Require(shutdown, "")
		requireStopped(t, cluster, "1")
		requireCode(t, "a write after the shutdown", conn.TryExec("INSERT INTO t VALUES(0)"), harness.ReadOnly)
		require.Mentions(t, conn.Text("SELECT walrust_last_error()"), "has been shut down", "open the database again")
		conn.Require(listValues, "1")
		conn.Close()

		appendValue(app, 2)
		requireRestored(t, cluster, "app.db", listValues, "1,2")
	})
}

func TestShutdownFunctionInAChildLeavesTheParentAlone(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	parent := startPython(t, cluster.Node("a"))
	appendValue(parent, 1)
	claim := cluster.Bucket.Lease()
	child := parent.fork()
	child.connect(":memory:").Require(shutdown, "")
	child.open("app.db").Require("INSERT INTO t VALUES(2);"+shutdown, "")
	requireRestored(t, cluster, "app.db", listValues, "1,2")
	requireLeaseKept(t, cluster, claim)
}

func TestShutdownFunctionReportsAFlushThatFails(t *testing.T) {
	t.Parallel()
	_, conn := startWithUnshippedCommit(t)
	conn.node.Proxy.Partition()
	err := conn.TryExec(shutdown)
	requireCode(t, "a shutdown with no bucket", err, harness.GenericError)
	require.Mentions(t, err.Error(), "app.db", "flush")
}

func TestSchemaCannotCallTheShutdownFunction(t *testing.T) {
	t.Parallel()
	_, conn := startWithUnshippedCommit(t)
	err := conn.TryExec("CREATE VIEW v AS " + shutdown + "; SELECT * FROM v")
	requireCode(t, "a view that calls it", err, harness.GenericError)
	require.Mentions(t, err.Error(), "unsafe use")
	conn.Exec("INSERT INTO t VALUES(2)")
}
