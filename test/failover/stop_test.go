package failover

import (
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// These tests require the epoch's reason "released", which shows that the leader abdicated.
// A follower that had waited out the lease would record "expired".

func TestGracefulStopFlushesAndAbdicates(t *testing.T) {
	t.Parallel()
	inShell := func(node *harness.Node) instance { return instance{Conn: node.StartShell().Open(db)} }
	inGo := func(node *harness.Node) instance { return start(node) }
	quit := func(t *testing.T, a instance) { require.Equal(t, "the exit", a.Process.Quit(), harness.Exit{}) }
	for name, way := range map[string]struct {
		open     func(*harness.Node) instance
		stop     func(*testing.T, instance)
		survives bool
	}{
		"shell-exit": {open: inShell, stop: quit},
		"go-exit":    {open: inGo, stop: quit},
		"shell-sigterm": {open: inShell, stop: func(t *testing.T, a instance) {
			require.Equal(t, "the fatal signal", a.Process.Terminate().Signal, syscall.SIGTERM)
		}},
		"shutdown": {open: inGo, survives: true, stop: func(t *testing.T, a instance) { require.OK(t, a.host.TryShutdown()) }},
		"abdicate": {open: inShell, survives: true, stop: func(_ *testing.T, a instance) { a.Require("PRAGMA walrust_abdicate", "follower") }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			p := pairWith(t, c, way.open(addNode(c, "a", neverShips)))
			p.a.Exec(insert("unshipped"))
			way.stop(t, p.a)
			require.Equal(t, "rows in the log", loggedRows(c), "first unshipped")
			p.failOver()
			requireReason(t, c, "b", "released")
			p.b.Exec(insert("successor"))

			if way.survives {
				p.a.RequireCode(insert("late"), harness.ReadOnly)
				p.a.Require("SELECT count(*) FROM t WHERE id='unshipped'", "1")
			}
			back := p.a.Conn
			if name == "shutdown" {
				back = p.a.connect()
			} else if !way.survives {
				back = way.open(p.a.Node).Conn
			}
			requireConverged(c, p.b.Conn, back)
			back.Require(listRows, "first unshipped successor")
			requireNothingRescued(t, back)
		})
	}
}

func TestStopUnderLoadKeepsEveryAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(instance) error{
		"shutdown": func(a instance) error { return a.host.TryShutdown() },
		"abdicate": func(a instance) error { return a.TryExec("PRAGMA walrust_abdicate") },
	} {
		for _, durability := range []string{"async", "bucket"} {
			t.Run(name+"-"+durability, func(t *testing.T) {
				t.Parallel()
				p := newPair(t, neverShips)
				work := startLoad(t, writers(4, "durability="+durability, p.a)...)
				work.waitAcks("a", 20)
				require.OK(t, stop(p.a))
				p.failOver()
				work.requireKept(p.b.Conn)
			})
		}
	}
}

func TestSigtermUnderLoadKeepsEveryAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	p := pairWith(t, c, instance{Conn: addNode(c, "a", neverShips).StartShell().Open(db)})
	work := startLoad(t, p.a.Conn)
	work.waitAcks("a", 20)
	require.Equal(t, "the fatal signal", p.a.Process.Terminate().Signal, syscall.SIGTERM)
	p.failOver()
	work.requireKept(p.b.Conn)
}

func TestStopRefusesWritesAndKeepsTheLeaseUntilItHasFlushed(t *testing.T) {
	t.Parallel()
	p := newPair(t, neverShips)
	p.claimBlock.Remove()
	p.a.Exec(insert("unshipped"))
	held := p.a.Node.Proxy.Add(batchPuts, s3test.Hold())
	stopped := make(chan error, 1)
	go func() { stopped <- p.a.host.TryShutdown() }()
	waitHits(t, held, 1)
	p.a.RequireCode(insert("late"), harness.ReadOnly)
	waitLeaseReads(t, p.b.Node, 3)
	require.Equal(t, "the holder", p.Bucket.Lease().InstanceID, "a")

	held.Remove()
	require.OK(t, <-stopped)
	p.b.WaitRole(harness.Leader)
	p.b.Require(listRows, "first unshipped")
}

func TestStopThatCannotFlushEndsAnywayAndTheRestartShips(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	node := addNode(c, "a")
	conn := node.StartShell().Open(db)
	initTable(t, conn)
	conn.Exec(insert("unshipped"))
	node.Proxy.Add(batchPuts, s3test.Hang())
	require.Equal(t, "the fatal signal", conn.Process.Terminate().Signal, syscall.SIGTERM)
	require.Mentions(t, conn.Process.Stderr(), "stay on this disk")
	if lease := string(c.Bucket.Get("leader.json")); strings.Contains(lease, "released") {
		t.Errorf("the node gave up the lease with commits unshipped: %s", lease)
	}

	node.Proxy.Heal()
	node.StartShell().Open(db)
	require.Equal(t, "rows in the log", loggedRows(c), "first unshipped")
}

func TestGoProgramThatDiesBySigtermShipsItsCommitsOnRestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	a.Exec(insert("unshipped"))
	require.Equal(t, "the fatal signal", a.Process.Terminate().Signal, syscall.SIGTERM)
	start(a.Node)
	require.Equal(t, "rows in the log", loggedRows(c), "first unshipped")
}

func TestOnlyTheLastProcessOfANodeAbdicates(t *testing.T) {
	t.Parallel()
	p := newPair(t, neverShips)
	p.claimBlock.Remove()
	sibling := p.a.Node.StartShell().Open(db)
	lease := p.Bucket.Lease()
	p.a.Exec(insert("departing"))
	p.a.Process.Quit()
	write(t, sibling, insert("remaining"))
	sibling.Sync()
	require.Equal(t, "the lease", p.Bucket.Lease(), lease)

	sibling.Exec(insert("last"))
	sibling.Process.Quit()
	p.b.WaitRole(harness.Leader)
	requireReason(t, p.Cluster, "b", "released")
	p.b.Require(listRows, "first departing remaining last")
}
