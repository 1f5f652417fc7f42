package failover

import (
	"maps"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestPausedLeaderCannotAddToTheLog(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ prunes, landsWhilePaused bool }{
		"log-intact":               {},
		"log-pruned":               {prunes: true},
		"log-pruned-put-lands-now": {prunes: true, landsWhilePaused: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, shortLease)
			waiter := p.a.connect("durability=bucket")
			held := p.a.Node.Proxy.Add(batchPuts, s3test.Hold())
			// A short lease can lapse before the commit, which is then refused.
			commit := make(chan error, 1)
			go func() {
				err := waiter.TryExec(insert("stale"))
				for harness.HasCode(err, harness.ReadOnly) {
					err = waiter.TryExec(insert("stale"))
				}
				commit <- err
			}()
			waitHits(t, held, 1)
			write(t, p.a.Conn, insert("queued"))
			p.a.Process.Pause()

			p.failOver()
			for _, id := range []string{"x", "y", "z"} {
				p.b.Exec(insert(id))
				p.b.Sync()
			}
			if tc.prunes {
				prune(t, p.Cluster)
			}
			log := p.Bucket.Contents(db + "/")
			if tc.landsWhilePaused {
				held.Remove()
			}
			p.a.Process.Resume()
			p.a.RequireCode(insert("awake"), harness.ReadOnly)
			held.Remove()

			requireCode(t, <-commit, harness.IOErrFsync)
			requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
			p.a.Require(listRows, "first x y z")
			requireRescued(t, p.a.Conn, listRows, "first stale queued")
			if !maps.Equal(log, p.Bucket.Contents(db+"/")) {
				t.Errorf("the log has changed, and is now %q", p.Bucket.Keys(db+"/"))
			}
		})
	}
}

// Retention frees the key that a stalled claimant picked for its fence, so that
// its PUT succeeds. Only the listing afterwards can tell it that it is late.
func TestFenceThatLandsInAPrunedGapOpensNoGate(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "durability=bucket")
	a := start(addNode(c, "a", "lease_ttl=1h&renew_interval=30m"))
	initTable(t, a.Conn)
	b := start(addNode(c, "b", "lease_ttl=1h"))
	third := start(addNode(c, "c"))

	held := b.Node.Proxy.Add(batchPuts, s3test.Hold())
	promotion := c.Operator.StartWalrust("promote", "--force", "--node", "b", c.Replica) // it waits for the fence
	waitHits(t, held, 1)
	promotion.Kill()
	b.Process.Pause()
	a.Exec(insert("takes-the-key")) // node a renews too seldom to learn that it is deposed
	promote(t, c, "c", "--force")
	write(t, third.Conn, insert("x"))
	third.Exec(insert("y"))
	prune(t, c)

	// b cannot read the lease, so only the log can tell it that it is deposed.
	leaseBlock := b.Node.Proxy.Add(s3test.Match{Key: "leader.json"}, s3test.Refuse())
	before := len(c.Bucket.Batches(db))
	held.Remove()
	require.Equal(t, "batches once the late fence has landed", len(c.Bucket.Batches(db)), before+1)
	b.Process.Resume()
	work := startLoad(t, b.connect())
	b.WaitFor(listRows, "first takes-the-key x y")
	require.Equal(t, "commits of unknown outcome", work.requireKept(third.Conn), 0)

	leaseBlock.Remove()
	a.RequireCode(insert("stale"), harness.IOErrFsync)
	third.Exec(insert("z"))
	requireConverged(c, third.Conn, b.Conn, a.Conn, start(addNode(c, "newcomer")).Conn)
	require.Equal(t, "rows in the log", loggedRows(c), "first takes-the-key x y z")
}

func TestLatePutThatBeatsTheFenceIsPartOfTheHistory(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease)
	late := p.a.Node.Proxy.Add(batchPuts, s3test.Hold())
	write(t, p.a.Conn, insert("late"))
	waitHits(t, late, 1)
	p.a.Process.Pause()
	fence := p.b.Node.Proxy.Add(batchPuts, s3test.Hold())
	p.claimBlock.Remove()
	waitHits(t, fence, 1)
	late.Remove()
	fence.Remove()

	write(t, p.b.Conn, insert("successor"))
	p.a.Process.Resume()
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	p.a.Require(listRows, "first late successor")
	requireNothingRescued(t, p.a.Conn)
}
