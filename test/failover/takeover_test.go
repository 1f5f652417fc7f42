package failover

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

type leaseTimes struct {
	ClaimedAt time.Time `json:"claimed_at"`
	RenewedAt time.Time `json:"renewed_at"`
}

func readLeaseTimes(t *testing.T, c *harness.Cluster) (times leaseTimes) {
	t.Helper()
	require.OK(t, json.Unmarshal(c.Bucket.Get("leader.json"), &times))
	return times
}

func TestOneFollowerTakesOverAndNotBeforeTheTTL(t *testing.T) {
	t.Parallel()
	p := newPair(t, "lease_ttl=2s&durability=bucket")
	rivalNode := addNode(p.Cluster, "rival")
	rivalClaimBlock := rivalNode.Proxy.Add(leasePuts, s3test.Refuse())
	followers := []*harness.Conn{p.b.Conn, rivalNode.StartShell().Open(db)}
	write(t, p.a.Conn, insert("acknowledged"))
	p.a.Process.Kill()
	last := readLeaseTimes(t, p.Cluster)
	p.claimBlock.Remove()
	rivalClaimBlock.Remove()

	winner := -1
	require.Eventually(t, "a follower leads", func() bool {
		winner = slices.IndexFunc(followers, func(c *harness.Conn) bool { return c.Role() == harness.Leader })
		return winner >= 0
	})
	if gap := readLeaseTimes(t, p.Cluster).ClaimedAt.Sub(last.RenewedAt); gap < 2*time.Second {
		t.Errorf("the claim came %v after the last renewal", gap)
	}
	leader, loser := followers[winner], followers[1-winner]
	leader.Exec(insert("successor"))
	loser.RequireCode(insert("loser"), harness.ReadOnly)
	requireReason(t, p.Cluster, leader.Node.Name, "expired")
	require.Equal(t, "the epoch", p.Bucket.Lease().Epoch, 2)

	a := start(p.a.Node)
	requireConverged(p.Cluster, leader, loser, a.Conn)
	a.Require(listRows, "first acknowledged successor")
	requireNothingRescued(t, a.Conn)
}

func TestRestartReclaimsAtOnceAndShipsItsCommits(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"in-the-wal": neverShips, "in-the-spool": "sync_interval=20ms"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, "lease_ttl=1h", options)
			p.claimBlock.Remove()
			before := p.Bucket.Lease()
			p.a.Node.Proxy.Add(batchPuts, s3test.Refuse())
			for _, id := range []string{"one", "two", "three"} {
				waiting := p.a.Status().UnshippedBytes
				p.a.Exec(insert(id))
				if options != neverShips {
					p.a.WaitStatus("another batch", func(s harness.Status) bool { return s.UnshippedBytes > waiting })
				}
				if id == "two" {
					p.a.Exec("PRAGMA wal_checkpoint(TRUNCATE)")
				}
			}
			p.a.Process.Kill()
			p.a.Node.Proxy.Heal()

			a := start(p.a.Node)
			require.Equal(t, "the role when open returns", a.Role(), harness.Leader)
			require.Equal(t, "rows in the log when open returns", loggedRows(p.Cluster), "first one two three")
			if after := p.Bucket.Lease(); after.Epoch != before.Epoch+1 || after.SessionID == before.SessionID {
				t.Errorf("the lease went from %+v to %+v", before, after)
			}
			requireReason(t, p.Cluster, "a", "restart")
			requireConverged(p.Cluster, a.Conn, p.b.Conn)
			requireNothingRescued(t, a.Conn, p.b.Conn)
		})
	}
}

func TestSiblingProcessCarriesOnAfterAKill(t *testing.T) {
	t.Parallel()
	p := newPair(t, "lease_ttl=1h")
	sibling := start(p.a.Node)
	work := startLoad(t, writers(2, "durability=bucket", p.a, sibling)...)
	work.waitAcks("a", 20)
	p.a.Process.Kill()
	work.waitAcks("a", 20)
	work.requireKept(sibling.Conn)
	requireConverged(p.Cluster, sibling.Conn, p.b.Conn)
	requireNothingRescued(t, sibling.Conn)
}

func TestDeletedLeaseDoesNotRepeatAnEpoch(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.a.Process.Kill()
	p.Bucket.Delete("leader.json")
	for _, key := range p.Bucket.Keys("epochs/") {
		p.Bucket.Delete(key)
	}
	p.failOver()
	p.b.Exec(insert("successor"))
	if epoch := p.Bucket.Lease().Epoch; epoch < 2 {
		t.Errorf("the second leader has epoch %d", epoch)
	}
	requireConverged(p.Cluster, p.b.Conn, start(p.a.Node).Conn)
}
