package failover

import (
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// The shells in these tests have no busy handler, so each write has to pass at its first try.

func TestContainersOverlapOnOneVolume(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"role=auto", "role=auto&node=web", "role=solo", "role=solo&node=web"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, options)
			volume := c.Node("volume")
			old := startContainer(t, volume, sameMachine)
			initTable(t, old)
			before := old.Status()
			// With another boot id, only the control block shows that the two share a file lock.
			next := startContainer(t, volume, anotherMachine)
			next.Exec(insert("both"))
			old.Process.Quit()
			for reads := volume.Proxy.Count("GET", "leader.json"); volume.Proxy.Count("GET", "leader.json") == reads; {
				next.Exec("UPDATE t SET id = id")
				next.Sync()
			}
			next.Exec(insert("alone"))
			next.Sync()
			after := next.Status()
			require.Equal(t, "the id and epoch", [2]any{after.Node, after.Epoch}, [2]any{before.Node, before.Epoch})
			require.Equal(t, "rows in the log", loggedRows(c), "first both alone")
		})
	}
}

func TestANewContainerOnTheVolumeWritesAtOnce(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		options    string
		on         machine
		killed     bool
		wantReason string
	}{
		"auto, killed":                  {"role=auto", sameMachine, true, "restart"},
		"solo, killed":                  {"role=solo", sameMachine, true, "restart"},
		"solo, killed, another machine": {"role=solo", anotherMachine, true, "redeploy"},
		"solo, another machine":         {"role=solo&node=web", anotherMachine, false, "redeploy"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, test.options, neverShips)
			volume := c.Node("volume")
			old := startContainer(t, volume, sameMachine)
			initTable(t, old)
			old.Exec(insert("unshipped"))
			id := old.Status().Node
			if test.killed {
				old.Process.Kill()
			} else {
				old.Process.Quit()
			}
			next := startContainer(t, volume, test.on)
			next.Exec(insert("next"))
			next.Sync()
			requireReason(t, c, id, test.wantReason)
			require.Equal(t, "rows in the log", loggedRows(c), "first unshipped next")
		})
	}
}

func TestASoloNodeOnANewDiskSucceedsItsPredecessor(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "role=solo&node=web", neverShips)
	deploy := func(name string) *harness.Conn {
		conn := c.Node(name).StartShell().Open(db)
		conn.Exec(insert(name))
		return conn
	}
	first := c.Node("first").StartShell().Open(db)
	initTable(t, first)
	first.Process.Quit()
	require.Equal(t, "the log of a clean stop", first.Process.Stderr(), "")
	require.Failure(t, c.Operator.Walrust("promote", "--force", "--node", "web", c.Replica), "nothing was changed")

	afterStop := deploy("after-stop")
	require.Equal(t, "writes of the lease after a stop", afterStop.Node.Proxy.Count("PUT", "leader.json"), 1)
	afterStop.Sync()
	afterStop.Process.Kill()

	// This predecessor still runs, with a commit that it has had no reason to ship. The successor's
	// long renew_interval makes it wait for the handover however slow the machine is.
	old := deploy("after-kill")
	next := c.Node("overlap", "renew_interval=30s").StartShell().Open(db)
	next.WaitRole(harness.Leader)
	next.Exec(insert("overlap"))
	requireReason(t, c, "web", "handover")
	requireConverged(c, next, old)
	require.Equal(t, "rows in the log", loggedRows(c), "first after-stop after-kill overlap")

	writes := old.Node.Proxy.Count("PUT", "leader.json")
	waitLeaseReads(t, old.Node, 5)
	old.RequireCode(insert("refused"), harness.ReadOnly)
	waitError(old, "solo node web holds the lease")
	require.Equal(t, "the predecessor's writes of the lease", old.Node.Proxy.Count("PUT", "leader.json"), writes)
	require.Equal(t, "its rescued files", len(old.Status().Rescued), 0)
}

func TestAnIdlePredecessorLearnsOfItsSuccessorAtASync(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "role=solo&node=web")
	old := start(c.Node("old"))
	initTable(t, old.Conn)
	cut := old.Node.Proxy.Add(s3test.Match{Key: "leader.json"}, s3test.Refuse())
	next := start(c.Node("next"))
	next.WaitRole(harness.Leader)
	next.Exec(insert("next"))
	cut.Remove()
	old.Sync()
	old.WaitRole(harness.Follower)
	requireConverged(c, next.Conn, old.Conn)
}

func TestACopyOfAVolumeFollowsUnderTheSameID(t *testing.T) {
	t.Parallel()
	for role, message := range map[string]string{"auto": "give this node a node option", "solo": "promote --force"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "role="+role)
			original := start(c.Node("original"))
			initTable(t, original.Conn)
			node := c.Node("copy")
			require.OK(t, os.CopyFS(node.Dir, os.DirFS(original.Node.Dir)))
			twin := start(node)
			twin.Process.WaitStderr(message)
			twin.RequireCode(insert("refused"), harness.ReadOnly)
			original.Exec(insert("original"))
			requireConverged(c, original.Conn, twin.Conn)
			require.Equal(t, "the copy's id", twin.Status().Node, original.Status().Node)
			require.Equal(t, "the copy's writes of the lease", node.Proxy.Count("PUT", "leader.json"), 0)
		})
	}
}

// copyReplica copies every object to a prefix inside the cluster's, and returns that replica's option.
func copyReplica(c *harness.Cluster) string {
	for key, data := range c.Bucket.Contents("") {
		c.Bucket.Put("moved/"+key, []byte(data))
	}
	return "replica=" + c.Replica + "/moved"
}

func TestANodeGoesOnAtAnotherURLOfItsLog(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"auto", "solo"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "role="+role, neverShips)
			node := c.Node("a")
			old := node.StartShell().Open(db)
			initTable(t, old)
			old.Exec(insert("unshipped"))
			id := old.Status().Node
			old.Process.Kill()

			moved := copyReplica(c)
			next := node.StartShell().Open(db, moved)
			next.Exec(insert("moved"))
			next.Sync()
			require.Equal(t, "the id", next.Status().Node, id)
			c.Node("b", moved, "role=follower").StartShell().Open(db).Require(listRows, "first unshipped moved")
		})
	}
}

func TestAnotherFileOnACopyOfTheReplicaLeavesTheNodeAlone(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "role=solo")
	node := c.Node("a")
	original := node.StartShell().Open(db)
	initTable(t, original)
	original.Process.Kill()

	copied := copyReplica(c)
	for range 2 { // the second time, it has side files
		node.StartShell().Open("staging.db", copied, "name="+db).Process.Quit()
	}
	node.StartShell().Open(db).Exec(insert("again"))
}

// startMembers starts two nodes with default ids, and commits a row that only their tails hold.
func startMembers(t *testing.T, c *harness.Cluster, beforeCommit func(follower *harness.Node)) (leader, follower instance) {
	leader = start(c.Node("a", shortLease))
	initTable(t, leader.Conn)
	node := c.Node("b")
	node.Proxy.Add(leasePuts, s3test.Refuse())
	follower = start(node)
	leader.WaitStatus("a member", func(s harness.Status) bool { return s.InSync == 1 })
	beforeCommit(node)
	leader.Node.Proxy.Add(batchPuts, s3test.Refuse())
	write(t, leader.Conn, insert("acknowledged"))
	follower.Process.Kill()
	leader.Process.Kill()
	node.Proxy.Heal()
	return leader, follower
}

const members = "listen=127.0.0.1:0&durability=quorum"

func TestAMemberKeepsItsTailAtAnotherURLOfItsLog(t *testing.T) {
	t.Parallel()
	c := newCluster(t, members)
	_, follower := startMembers(t, c, func(*harness.Node) {})
	require.OK(t, os.Remove(follower.Path())) // the commit is left in the tail alone
	next := start(follower.Node, copyReplica(c))
	next.WaitRole(harness.Leader)
	next.Require(listRows, "first acknowledged")
}

func TestACopyOfAMemberDoesNotAnswerForIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, members)
	node := c.Node("copy")
	startMembers(t, c, func(follower *harness.Node) {
		// cp goes on past a temporary file that the running node renames.
		follower.Run("cp", "-a", follower.Dir+"/.", node.Dir)
	})
	twin := start(node)
	status := twin.WaitStatus("a leader or an error", func(s harness.Status) bool {
		return s.Role == harness.Leader || strings.Contains(s.LastError, "does not lead")
	})
	require.Equal(t, "the role of a copy that lacks an acknowledged commit", status.Role, harness.Follower)
}

func TestANodeThatStopsDuringItsClaimReleasesTheLease(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	b := addNode(c, "b").StartShell().Open(db)
	claim := b.Node.Proxy.Add(leasePuts, s3test.Delay(slowRenewal))
	a.Process.Quit()
	waitHits(t, claim, 1)
	b.Process.Quit()
	require.Equal(t, "the last holder", c.Bucket.Lease().InstanceID, "b")
	require.Equal(t, "the lease is released", c.Bucket.LeaseReleased(), true)
}
