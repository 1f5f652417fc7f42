package failover

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestFollowerRoleNeverLeads(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shortLease)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	b := start(addNode(c, "b", "role=follower"))
	err := b.TryExec("PRAGMA walrust_promote")
	requireCode(t, err, harness.GenericError)
	require.Mentions(t, err.Error(), "role=follower")
	require.Failure(t, c.Operator.Walrust("promote", "--node", "b", c.Replica), "role=follower")
	require.Failure(t, c.Operator.Walrust("promote", "--force", "--node", "b", c.Replica), "role=follower")

	a.Process.Quit()
	waitLeaseReads(t, b.Node, 15)
	c.Bucket.Delete("leader.json")
	waitLeaseReads(t, b.Node, 5)
	b.RequireCode(insert("refused"), harness.ReadOnly)
	b.Require(listRows, "first")
	require.Equal(t, "writes of the lease", b.Node.Proxy.Count("PUT", "leader.json"), 0)
	require.Equal(t, "writes of the log", b.Node.Proxy.Count("PUT", db+"/"), 0)
}

func TestSoloKeepsTheLeadThroughAnOutageAndAStop(t *testing.T) {
	t.Parallel()
	p := newPair(t, "role=solo&lease_ttl=500ms&renew_interval=100ms")
	p.claimBlock.Remove()
	const readsInTwoTTLs = 10
	p.a.Node.Proxy.Partition()
	waitLeaseReads(t, p.b.Node, readsInTwoTTLs)
	p.a.Exec(insert("offline"))
	p.a.Node.Proxy.Heal()
	p.b.WaitFor(listRows, "first offline")
	require.Equal(t, "writes of the lease", p.a.Node.Proxy.Count("PUT", "leader.json"), 1)

	require.Failure(t, p.Operator.Walrust("promote", "--node", "b", p.Replica), "--force")
	err := p.b.TryExec("PRAGMA walrust_promote")
	requireCode(t, err, harness.GenericError)
	require.Mentions(t, err.Error(), "--force")

	p.a.Process.Quit()
	waitLeaseReads(t, p.b.Node, readsInTwoTTLs)
	require.Equal(t, "the role of b", p.b.Role(), harness.Follower)
	a := start(p.a.Node)
	a.Exec(insert("back"))
	requireConverged(p.Cluster, a.Conn, p.b.Conn)
}

func TestSecondSoloNodeNamesTheWayToTakeOver(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "role=solo")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	a.Process.Kill()
	b := start(addNode(c, "b"))
	b.RequireCode(insert("refused"), harness.ReadOnly)
	waitError(b.Conn, "walrust promote --force --node b")

	promote(t, c, "b", "--force")
	write(t, b.Conn, insert("successor"))
	requireReason(t, c, "b", "forced")
	requireConverged(c, b.Conn, start(a.Node).Conn)
}

func TestForcedPromotionDeposesABusyLeader(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"auto", "solo"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, "role="+role, "lease_ttl=1h")
			p.claimBlock.Remove()
			work := startLoad(t, writers(3, "durability=bucket", p.a, p.b)...)
			work.waitAcks("a", 20)
			promote(t, p.Cluster, "b", "--force")
			work.waitAcks("b", 20)
			requireReason(t, p.Cluster, "b", "forced")
			work.requireKept(p.b.Conn)
			requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
		})
	}
}
