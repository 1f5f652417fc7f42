package embedding

import (
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestProcessesThatStopTogetherAbdicate(t *testing.T) {
	t.Parallel()
	cluster, first := startWithTail(t)
	conns := []*pyConn{first}
	for range 3 {
		conn := startPython(t, first.node).open("app.db")
		conn.Exec("INSERT INTO t VALUES(1)")
		conns = append(conns, conn)
	}
	// One batch ends every flush, so all the processes look for the others at once.
	held := holdFlush(t, first, func() {
		for _, conn := range conns {
			conn.signal(syscall.SIGTERM)
		}
	})
	for _, conn := range conns {
		awaitRefusal(t, conn)
	}
	held.Remove()
	for _, conn := range conns {
		require.Equal(t, "the signal", conn.wait().Signal, syscall.SIGTERM)
	}
	requireStopped(t, cluster, "1,1,1,1")
}

// awaitRefusal waits until a process that is stopping takes no more writes.
func awaitRefusal(t *testing.T, conn *pyConn) {
	t.Helper()
	require.Eventually(t, "writes are refused", func() bool {
		return harness.HasCode(conn.TryExec("BEGIN IMMEDIATE; ROLLBACK"), harness.ReadOnly)
	})
}

// startReload returns a master's old worker, which has flushed on its way out, and a
// new worker that has yet to open the database.
func startReload(t *testing.T) (cluster *harness.Cluster, old, young *python) {
	cluster = harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
	master := startPlainPython(t, cluster.Node("a"))
	old = master.fork()
	old.do("load()")
	old.open("app.db").Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
	// /proc gives a process's start in hundredths of a second.
	old.do("import time; time.sleep(0.02)")
	young = master.fork()
	young.do("load()")
	batches := len(cluster.Bucket.Batches("app.db"))
	old.signal(syscall.SIGTERM)
	require.Eventually(t, "the old worker has flushed", func() bool { return len(cluster.Bucket.Batches("app.db")) > batches })
	return cluster, old, young
}

func TestReloadKeepsTheLeaseForTheNewWorkers(t *testing.T) {
	t.Parallel()
	cluster, old, young := startReload(t)
	claim := cluster.Bucket.Lease()
	requireLeaseKept(t, cluster, claim)
	conn := young.open("app.db")
	require.Equal(t, "the signal", old.wait().Signal, syscall.SIGTERM)
	conn.Exec("INSERT INTO t VALUES(2)")
	requireLeaseKept(t, cluster, claim)
	young.quit()
	requireStopped(t, cluster, "1,2")
}

func TestOldWorkerAbdicatesIfNoNewOneJoins(t *testing.T) {
	t.Parallel()
	for name, act := range map[string]func(*python){"it exits": (*python).quit, "it never opens": func(*python) {}} {
		inParallel(t, name, func(t *testing.T) {
			cluster, old, young := startReload(t)
			act(young)
			require.Equal(t, "the signal", old.wait().Signal, syscall.SIGTERM)
			requireStopped(t, cluster, "1")
		})
	}
}
