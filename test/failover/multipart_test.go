package failover

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// largeBatchBytes is more than walrust would put in one request.
const largeBatchBytes = 17 << 20

// The deposed leader is a process that took over its node's lease from another, and
// so has never run the probe that comes before a claim.
func TestDeposedLeadersLargeBatchCannotReplaceTheFenceOnOldCeph(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.OldCeph, "durability=bucket")
	// It renews too seldom to learn that it is deposed.
	node := addNode(c, "a", "lease_ttl=1h&renew_interval=30m")
	claimant := start(node)
	initTable(t, claimant.Conn)
	a := node.StartShell().Open(db)
	claimant.Process.Quit()
	write(t, a, insert("inherited"))

	b := start(addNode(c, "b"))
	promote(t, c, "b", "--force")
	write(t, b.Conn, insert("successor"))
	log := c.Bucket.Contents(db + "/0000/")

	err := a.TryExec(insertPadded("stale", largeBatchBytes))
	for key, content := range log {
		if string(c.Bucket.Get(key)) != content {
			t.Fatalf("two histories: %s has been replaced, and the deposed leader's commit gave error %v", key, err)
		}
	}
	requireCode(t, err, harness.IOErr) // the shell shows no extended code
	require.Equal(t, "rows in the log", loggedRows(c), "first inherited successor")
}

func TestLargeBatchesAndSnapshotsReachOldCeph(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.OldCeph, "durability=bucket")
	a := addNode(c, "a").StartShell().Open(db)
	initTable(t, a)
	a.Exec(insertPadded("large", largeBatchBytes))
	a.Process.Quit()
	prune(t, c)
	require.Equal(t, "rows in the log", loggedRows(c), "first large")
	for _, node := range []*harness.Node{a.Node, c.Operator} {
		require.Equal(t, node.Name+"'s multipart requests outside the probe", node.Proxy.Count("POST", db), 0)
	}
	require.Mentions(t, c.Operator.RunOK(harness.Command(t), "doctor", c.Replica), "warn  multipart", "single PUT")
}
