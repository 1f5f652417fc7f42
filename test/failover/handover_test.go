package failover

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestHandoverUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"async", "fsync", "bucket"} {
		t.Run(durability, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, neverShips)
			a := start(addNode(c, "a"))
			initTable(t, a.Conn)
			b := start(addNode(c, "b"))
			bystander := addNode(c, "bystander").StartShell().Open(db)
			work := startLoad(t, writers(3, "durability="+durability, a, b)...)
			work.waitAcks("a", 20)

			byPragma := func(to instance) { to.Require("PRAGMA walrust_promote", "leader") }
			byCommand := func(to instance) { promote(t, c, to.Node.Name) }
			from, to := a, b
			for _, handOver := range []func(instance){byPragma, byCommand, byCommand, byPragma} {
				handOver(to)
				require.Equal(t, "the old leader's role", from.Role(), harness.Follower)
				work.waitAcks(to.Node.Name, 20)
				requireReason(t, c, to.Node.Name, "handover")
				from, to = to, from
			}
			require.Equal(t, "commits of unknown outcome", work.requireKept(a.Conn), 0)
			requireConverged(c, a.Conn, b.Conn, bystander)
			requireNothingRescued(t, a.Conn, b.Conn, bystander)
			require.Equal(t, "the epoch", c.Bucket.Lease().Epoch, 5)
		})
	}
}

func TestPromotingTheLeaderChangesNothing(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	lease := p.Bucket.Lease()
	p.a.Require("PRAGMA walrust_promote", "leader")
	promote(t, p.Cluster, "a")
	require.Failure(t, p.Operator.Walrust("promote", "--node", "nobody", p.Replica), `"nobody"`, "[b]")
	require.Equal(t, "the lease", p.Bucket.Lease(), lease)
	p.a.Exec(insert("still"))
}

func TestPromotionOutlastsADeadLeader(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease)
	p.a.Process.Kill()
	p.claimBlock.Remove()
	p.b.Require("PRAGMA walrust_promote", "leader")
	p.b.Exec(insert("successor"))
	p.RequireIdentical(p.b.Conn)
}

func TestLeadReturnsWhenTheSuccessorNeverTakesIt(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease, neverShips)
	write(t, p.a.Conn, insert("unshipped"))
	// claimBlock stops b's claim, but not the command's request.
	require.Failure(t, p.Operator.Walrust("promote", "--node", "b", p.Replica), "a took the lease instead of b")

	write(t, p.a.Conn, insert("resumed"))
	p.a.Sync()
	require.Equal(t, "rows in the log", loggedRows(p.Cluster), "first unshipped resumed")
}
