package link

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// rollBack returns the rows that the log had just before the rollback.
func (c cluster) rollBack(txid uint64) (before string) {
	c.t.Helper()
	var report struct{ From struct{ TXID uint64 } }
	output := c.Operator.RunOK(harness.Command(c.t), "rollback", "--json", "--force", "--txid", fmt.Sprint(txid), c.URL(db))
	require.OK(c.t, json.Unmarshal([]byte(output), &report))
	return c.Operator.PlainSQL(c.Restore(db, "--txid", fmt.Sprint(report.From.TXID)), listRows)
}

func TestRollbackComesAfterWhatOnlyMembersHeld(t *testing.T) {
	c := newCluster(t, quorum, "sync_interval=1h")
	a, followers := c.startMembers(3)
	good := a.Sync()
	a.Exec(insert("x"))

	require.Equal(t, "the rows before", c.rollBack(good), "first x")
	a.WaitRole(harness.Leader)
	a.Exec(insert("y"))
	followers[0].WaitFor(listRows, "first y")
	c.requireIntact(a, followers...)
}

func TestRollbackRefusesWhileAcknowledgedCommitsAreOnStoppedNodes(t *testing.T) {
	c := newCluster(t, quorum)
	a := c.startLeader(harness.QuickFailover)
	b := c.add("b", "role=follower")
	a.waitLinked(2, 1)
	good := a.Sync()
	a.commitUnshipped(t, "x", "y")
	a.loseMachine()
	b.Process.Kill()

	result := c.Operator.Walrust("rollback", "--force", "--wait", "2500ms", "--txid", fmt.Sprint(good), c.URL(db))
	require.Failure(t, result, "nothing was changed", "acknowledged commits", "Start enough nodes")
	c.requireLogged("first")

	shell := b.Node.StartShell()
	b = instance{shell.Open(db, "role=auto"), shell}
	require.Equal(t, "the rows before", c.rollBack(good), "first x y")
	b.WaitFor(listRows, "first")
}
