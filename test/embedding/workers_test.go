package embedding

import (
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestProcessesThatStopTogetherAbdicate(t *testing.T) {
	t.Parallel()
	cluster, first := startWithUnshippedCommit(t)
	conns := []*pyConn{first}
	for range 3 {
		conn := startPython(t, first.node).open("app.db")
		conn.Exec("INSERT INTO t VALUES(1)")
		conns = append(conns, conn)
	}
	// One batch completes every process's flush, so all of them look for the others at once.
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
func startReload(t *testing.T) (cluster *harness.Cluster, oldWorker, newWorker *python) {
	cluster = harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
	master := startPlainPython(t, cluster.Node("a"))
	oldWorker = master.fork()
	oldWorker.do("load()")
	oldWorker.open("app.db").Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
	// /proc gives a process's start in hundredths of a second.
	oldWorker.do("import time; time.sleep(0.02)")
	newWorker = master.fork()
	newWorker.do("load()")
	batches := len(cluster.Bucket.Batches("app.db"))
	oldWorker.signal(syscall.SIGTERM)
	require.Eventually(t, "the old worker has flushed", func() bool { return len(cluster.Bucket.Batches("app.db")) > batches })
	return cluster, oldWorker, newWorker
}

func TestReloadKeepsTheLeaseForTheNewWorkers(t *testing.T) {
	t.Parallel()
	cluster, oldWorker, newWorker := startReload(t)
	claim := cluster.Bucket.Lease()
	requireLeaseKept(t, cluster, claim)
	conn := newWorker.open("app.db")
	require.Equal(t, "the signal", oldWorker.wait().Signal, syscall.SIGTERM)
	conn.Exec("INSERT INTO t VALUES(2)")
	requireLeaseKept(t, cluster, claim)
	newWorker.quit()
	requireStopped(t, cluster, "1,2")
}

func TestOldWorkerAbdicatesIfNoNewOneJoins(t *testing.T) {
	t.Parallel()
	for name, act := range map[string]func(*python){"it exits": (*python).quit, "it never opens": func(*python) {}} {
		inParallel(t, name, func(t *testing.T) {
			cluster, oldWorker, newWorker := startReload(t)
			act(newWorker)
			require.Equal(t, "the signal", oldWorker.wait().Signal, syscall.SIGTERM)
			requireStopped(t, cluster, "1")
		})
	}
}
