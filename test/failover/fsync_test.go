package failover

import (
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// startWatchingSyncs starts a leader. Once this function has returned, decide
// answers each of the leader's syncs of the WAL.
func startWatchingSyncs(t *testing.T, decide func() response) instance {
	t.Helper()
	node := addNode(newCluster(t, neverShips), "a")
	var watching atomic.Bool
	a := join(interceptDisk(t, node, node.StartHost, func(call diskCall) response {
		if watching.Load() && call.op == opSync && call.name == db+"-wal" {
			return decide()
		}
		return proceed
	}))
	initTable(t, a.Conn)
	a.Exec(insert("second")) // SQLite syncs a new WAL's header by itself
	watching.Store(true)
	return a
}

func TestFsyncCommitsWaitForASyncAndShareIt(t *testing.T) {
	t.Parallel()
	for _, synchronous := range []string{"OFF", "FULL"} {
		t.Run(synchronous, func(t *testing.T) {
			t.Parallel()
			var syncs atomic.Int64
			released := make(chan struct{})
			release := sync.OnceFunc(func() { close(released) })
			defer release()
			a := startWatchingSyncs(t, func() response {
				syncs.Add(1)
				<-released
				return proceed
			})
			a.Node.Proxy.ResetCounts()
			conns := writers(16, "durability=fsync&_synchronous="+synchronous, a)
			commits := commitBehindOne(t, a.Conn, conns, func() {
				require.Eventually(t, "the WAL is being synced", func() bool { return syncs.Load() > 0 })
			})
			release()
			for _, commit := range commits {
				require.OK(t, <-commit)
			}
			// The first sync began before the other commits, so it cannot cover them.
			require.Equal(t, "syncs for 16 commits", syncs.Load(), 2)
			require.Equal(t, "PUTs", batchesSent(a.Node.Proxy), 0)
		})
	}
}

// The kernel can drop the pages that it failed to write, and report success next time.
func TestFailedSyncIsNeverForgotten(t *testing.T) {
	t.Parallel()
	var failed atomic.Bool
	a := startWatchingSyncs(t, func() response {
		if failed.Swap(true) {
			return proceed
		}
		return failWith(syscall.EIO)
	})
	conn := a.connect("durability=fsync")
	conn.RequireCode(insert("failed"), harness.IOErrFsync)
	conn.RequireCode(insert("after"), harness.IOErrFsync)
	require.Mentions(t, a.Process.Stderr(), "input/output error", "restart")
}
