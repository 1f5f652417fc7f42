package embedding

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// appendValue opens a connection, commits one value to the bucket, and closes the connection.
func appendValue(p *python, value any) {
	p.t.Helper()
	p.request(fmt.Sprintf("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES('%v')", value), "durability=bucket")
}

func TestChildrenOfAProcessThatOnlyLoadedTheLibrary(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	parent := startPython(t, cluster.Node("a"))
	first, second := parent.fork(), parent.fork()
	appendValue(first, 1)
	claim := cluster.Bucket.Lease()
	appendValue(second, 2)
	first.quit()
	appendValue(second, 3)
	requireLeaseKept(t, cluster, claim)

	second.quit()
	require.Equal(t, "the last child released the lease", cluster.Bucket.LeaseReleased(), true)
	appendValue(parent, 4)
	requireRestored(t, cluster, "app.db", listValues, "1,2,3,4")
	require.Equal(t, "walrust's messages", parent.stderr(), "")
}

func TestChildrenOfAProcessThatHasUsedTheDatabase(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	parent := startPython(t, cluster.Node("a"))
	appendValue(parent, "parent")
	claim := cluster.Bucket.Lease()
	child := parent.fork()
	appendValue(child, "child")
	appendValue(parent, "parent")

	requireRestored(t, cluster, "app.db", listValues, "parent,child,parent")
	requireLeaseKept(t, cluster, claim)
	requireReplicated(t, cluster, child.node, child.open("app.db"))
	require.Equal(t, "walrust's messages", parent.stderr(), "")
}

func TestGrandchildren(t *testing.T) {
	t.Parallel()
	for name, users := range map[string][]bool{
		"every generation opens":   {true, true, true, true},
		"one generation is silent": {true, false, true},
		"the first is silent":      {false, true, true},
		"only the last opens":      {false, false, true},
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			process := startPython(t, cluster.Node("a"))
			var want []string
			for generation, opens := range users {
				if generation > 0 {
					process = process.fork()
				}
				if opens {
					appendValue(process, generation)
					want = append(want, fmt.Sprint(generation))
				}
			}
			requireRestored(t, cluster, "app.db", listValues, strings.Join(want, ","))
			require.Equal(t, "the epoch", cluster.Bucket.Lease().Epoch, 1)
			process.quit()
		})
	}
}

// A child inherits its parent's descriptors, and must not keep the parent's locks alive through them.
func TestNodePassesOnWhenAForkingParentEnds(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]string{"exit": "sys.exit(0)", "_exit": "os._exit(0)"} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			parent := startPython(t, cluster.Node("a"))
			appendValue(parent, 1)
			bystander, daemon := parent.fork(), parent.fork()
			parent.endBy(end)

			appendValue(daemon, 2)
			requireLeaseKept(t, cluster, cluster.Bucket.Lease())
			appendValue(bystander, 3)
			requireRestored(t, cluster, "app.db", listValues, "1,2,3")
			requireReplicated(t, cluster, daemon.node, daemon.open("app.db"))
		})
	}
}

func TestConnectionThatCrossesAForkFailsAtOnce(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "commit_timeout=1h")
	node := cluster.Node("a")
	conn := startPython(t, node).open("app.db", "durability=bucket")
	conn.Exec(createTable + "; INSERT INTO t VALUES(1)")
	claim := cluster.Bucket.Lease()
	child := conn.fork()
	inherited := conn.in(child)

	for _, statement := range []string{countRows, "INSERT INTO t VALUES('child')", flush, "PRAGMA wal_checkpoint(TRUNCATE)"} {
		requireCode(t, statement+" on an inherited connection", inherited.TryExec(statement), harness.CantOpen)
	}
	_, err := child.tryConnect(node.URI("app.db"))
	requireCode(t, "an open beside an inherited connection", err, harness.CantOpen)
	require.Contains(t, "the last error", child.lastError(), "before a fork")
	child.open("other.db", "durability=bucket").Exec(createTable)

	inherited.Close()
	appendValue(child, 2)
	child.quit()
	conn.Exec("INSERT INTO t VALUES(3)")
	requireReplicated(t, cluster, node, conn)
	conn.Require(listValues, "1,2,3")
	requireLeaseKept(t, cluster, claim)
}

func TestChildCannotFinishOrUndoItsParentsTransaction(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	conn := startPython(t, node).open("app.db")
	// The small cache makes the transaction spill into the WAL.
	conn.Exec(createTable + "; PRAGMA cache_size=5; BEGIN;" + insertBlobs(100, 2000))

	committer := conn.fork()
	requireCode(t, "a child's COMMIT", conn.in(committer).TryExec("COMMIT"), harness.CantOpen)
	committer.quit()
	closer := conn.fork()
	conn.in(closer).Close()
	closer.quit()

	requireLocked(t, node)
	conn.Exec("COMMIT")
	requireReplicated(t, cluster, node, conn)
	requireRestored(t, cluster, "app.db", countRows, "100")
}

func TestForkWhileTheNodeIsBusy(t *testing.T) {
	t.Parallel()
	const forks = 10
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "sync_interval=1ms&poll_interval=1ms")
	a, b := cluster.Node("a"), cluster.Node("b")
	// Both processes keep running their nodes with no connection of their own, while a shell writes.
	leading := startPython(t, a)
	appendValue(leading, 0)
	following := startPython(t, b)
	following.open("app.db").Close()
	claim := cluster.Bucket.Lease()
	shell := a.StartShell().Open("app.db", "durability=bucket")
	shell.Exec(createEntries)
	workload := newWriters(t)
	busy := workload.start(shell)

	for range forks / 2 {
		busy.waitCommits(1)
		writing, reading := leading.fork(), following.fork()
		appendValue(writing, 1)
		reading.open("app.db").Require("SELECT x FROM t LIMIT 1", "0")
		writing.quit()
		reading.quit()
	}
	workload.stop()
	requireReplicated(t, cluster, a, shell, b.StartShell().Open("app.db"))
	workload.requireAllIn(cluster, "app.db")
	shell.Require("SELECT sum(x) FROM t", fmt.Sprint(forks/2))
	require.Equal(t, "the lease", cluster.Bucket.Lease(), claim)
}

func TestChildsEndLeavesTheLeaseAlone(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	parent := startPython(t, cluster.Node("a"))
	appendValue(parent, 0)
	claim := cluster.Bucket.Lease()
	rival := cluster.Node("b").StartShell().Open("app.db")

	for _, opens := range []bool{false, true} {
		for code, want := range map[string]harness.Exit{
			"sys.exit(3)":      {Code: 3},
			exitWithoutClosing: {Code: 7},
			"os._exit(4)":      {Code: 4},
			"os.execv(sys.executable, [sys.executable, '-c', ''])": {},
			terminateSelf: {Code: -1, Signal: syscall.SIGTERM},
		} {
			child := parent.fork()
			if opens {
				child.open("app.db").Exec("INSERT INTO t VALUES(1)")
			}
			require.Equal(t, "the end of a child by "+code, child.endBy(code), want)
			appendValue(parent, 0)
		}
	}
	requireLeaseKept(t, cluster, claim)
	requireReplicated(t, cluster, parent.node, parent.open("app.db"), rival)
	rival.Require("SELECT count(*), sum(x) FROM t", "16|5")
}

func TestChildFlushesWhenItEnds(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
	parent := startPython(t, cluster.Node("a"))
	for i, code := range []string{exitWithoutClosing, terminateSelf} {
		child := parent.fork()
		child.open("app.db").Exec("CREATE TABLE IF NOT EXISTS t(x);" + flush + "; INSERT INTO t VALUES(1)")
		child.endBy(code)
		requireRestored(t, cluster, "app.db", countRows, fmt.Sprint(i+1))
		require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), true)
	}
}
