package link

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// commitUnshipped acknowledges two rows that the bucket lacks. The first is in a sealed batch.
func (m instance) commitUnshipped(t *testing.T, first, second string) {
	t.Helper()
	held := m.holdBackBatches()
	m.Exec(insert(first))
	harness.Eventually(t, func() error {
		if held.Hits() == 0 {
			return fmt.Errorf("%v has not tried to ship", m)
		}
		return nil
	})
	m.Exec(insert(second))
}

func TestLeadersDiskLostWithTheBucketBehind(t *testing.T) {
	t.Parallel()
	for _, shape := range []struct {
		nodes, alsoLost int
		durability      string
	}{{2, 0, quorum}, {3, 0, quorum}, {3, 1, "durability=all"}, {5, 1, quorum}} {
		t.Run(fmt.Sprintf("%d nodes, %s", shape.nodes, shape.durability), func(t *testing.T) {
			c := newCluster(t, shape.durability)
			a, followers := c.startMembers(shape.nodes)
			a.commitUnshipped(t, "x", "y")
			c.requireLogged("first")
			c.forbidDownloads(followers...)
			for _, m := range followers[:shape.alsoLost] {
				m.loseMachine()
			}
			a.loseMachine()
			leader, rest := c.waitLeader(followers[shape.alsoLost:]...)
			c.requireLogged("first x y")
			leader.Exec(insert("z"))
			c.requireIntact(leader, rest...)
		})
	}
}

func TestNewLeaderTakesTheTailThatOnlyAnotherMemberHas(t *testing.T) {
	c := newCluster(t, quorum)
	a, holder := c.startLeader(), c.add("holder", "role=follower")
	successor := c.addIdle("successor")
	a.waitLinked(3, 1)
	a.commitUnshipped(t, "x", "y")
	a.loseMachine()
	successor.WaitRole(harness.Leader)

	// The successor does not have the database open, and ships its tail all the same.
	successor.WaitStatus("a member set of its own", func(s harness.Status) bool { return len(s.Members) == 2 && s.Members[0] == "successor" })
	c.requireLogged("first x y")
	successor.Conn = successor.shell.Open(db)
	successor.WaitRole(harness.Leader)
	successor.Exec(insert("z"))
	c.requireIntact(successor, holder)
}

func TestLeaderAndSuccessorDieInTurn(t *testing.T) {
	t.Parallel()
	t.Run("after the successor has acknowledged commits", func(t *testing.T) {
		c := newCluster(t, quorum)
		a, followers := c.startMembers(3)
		a.commitUnshipped(t, "w", "x")
		a.loseMachine()
		second, rest := c.waitLeader(followers...)
		second.waitLinked(2, 1)
		second.commitUnshipped(t, "y", "z")
		second.loseMachine()
		third, _ := c.waitLeader(rest...)
		c.requireLogged("first w x y z")
		c.requireIntact(third)
	})
	t.Run("before the successor has shipped the tail", func(t *testing.T) {
		c := newCluster(t, "durability=all")
		a, followers := c.startMembers(3)
		b, last := followers[0], followers[1]
		a.commitUnshipped(t, "x", "y")
		b.holdBackBatches()
		claimBlock := last.Node.Proxy.Add(leasePuts, refuse)
		a.loseMachine()
		b.waitError("ship the last leader's commits")
		last.WaitStatus("b as the leader", func(s harness.Status) bool { return s.Leader == "b" })
		b.loseMachine()
		claimBlock.Remove()
		c.force("c")
		last.WaitRole(harness.Leader)
		c.requireLogged("first x y")
		c.requireIntact(last)
	})
}

// leaveOneSurvivor kills two nodes of three. The survivor has not seen the last commits, and
// the stopped holder has them on its disk.
func (c cluster) leaveOneSurvivor() (holder, survivor instance) {
	a := c.startLeader()
	holder, survivor = c.add("holder", "role=follower"), c.addIdle("survivor")
	a.waitLinked(3, 1)
	a.commitUnshipped(c.t, "x", "y")
	holder.WaitFor(listRows, "first x y")
	holder.Process.Kill()
	a.loseMachine()
	survivor.waitError("too few members", "a (", "holder (", "walrust promote --force --node survivor")
	survivor.Conn = survivor.shell.Open(db)
	survivor.RequireCode(insert("refused"), harness.ReadOnly)
	return holder, survivor
}

func TestTooFewMembersUntilOneReturns(t *testing.T) {
	c := newCluster(t, quorum)
	holder, survivor := c.leaveOneSurvivor()
	holder = start(holder.Node, db)
	survivor.WaitStatus("the lead and no error", func(s harness.Status) bool { return s.Role == harness.Leader && s.LastError == "" })
	survivor.Require(listRows, "first x y")
	c.requireIntact(survivor, holder)
}

func TestMemberOnANewDiskDoesNotCount(t *testing.T) {
	c := newCluster(t, quorum)
	holder, survivor := c.leaveOneSurvivor()
	holder.Node.LoseDisk()
	start(holder.Node, db)
	survivor.waitError("holder (it has lost its disk")
	survivor.RequireCode(insert("refused"), harness.ReadOnly)
}

func TestForcedPromotionRewindsAFollowerThatIsAhead(t *testing.T) {
	c := newCluster(t, quorum)
	holder, survivor := c.leaveOneSurvivor()
	c.force("survivor")
	survivor.WaitRole(harness.Leader)
	survivor.Exec(insert("z"))

	holder = start(holder.Node, db)
	c.RequireConverged(survivor.Conn, holder.Conn)
	holder.Require(listRows, "first z")
	holder.requireRescued(t, "first x y")
}

func (m instance) requireRescued(t *testing.T, rows string) {
	t.Helper()
	rescued := m.Status().Rescued
	if len(rescued) != 1 || m.Node.PlainSQL(rescued[0], listRows) != rows {
		t.Fatalf("%v has rescued %q, want one copy with the rows %q", m, rescued, rows)
	}
}

func TestRunningFollowerAheadOfTheNewLeaderRewinds(t *testing.T) {
	c := newCluster(t)
	a := c.startLeader()
	ahead := c.add("ahead", "role=follower&advertise="+harness.ReserveAddress(t))
	a.waitLinked(0, 1)
	a.holdBackBatches()
	a.Exec(insert("x"))
	lost := a.Text("PRAGMA walrust_bookmark")
	ahead.Exec(wait(lost))
	a.loseMachine()

	b := c.add("b")
	c.force("b")
	b.WaitRole(harness.Leader)
	b.Exec(insert("y"))
	ahead.WaitFor(listRows, "first y")
	ahead.requireRescued(t, "first x")
	ahead.RequireCode(wait(lost), codeAbort)
	c.RequireConverged(b.Conn, ahead.Conn)
}

const codeAbort harness.Code = 4

func wait(bookmark string) string { return "PRAGMA walrust_wait='" + bookmark + "'" }

func TestBookmarksAndDurableReadsCrossAFailover(t *testing.T) {
	c := newCluster(t, quorum)
	a, followers := c.startMembers(3)
	readers := []*harness.Conn{followers[0].connect("reads=durable"), followers[1].connect("reads=durable")}
	a.commitUnshipped(t, "x", "y")
	bookmarks := []string{a.Text("PRAGMA walrust_bookmark")}
	a.connect("reads=durable").Require(listRows, "first x y")
	for _, reader := range readers {
		reader.Exec(wait(bookmarks[0]))
		reader.Require(listRows, "first x y")
		bookmarks = append(bookmarks, reader.Text("PRAGMA walrust_bookmark"))
	}
	a.loseMachine()
	leader, rest := c.waitLeader(followers...)
	leader.Exec(insert("z"))
	bookmarks = append(bookmarks, leader.Text("PRAGMA walrust_bookmark"))
	for _, reader := range readers {
		for _, bookmark := range bookmarks {
			reader.Exec(wait(bookmark))
		}
		reader.Require(listRows, "first x y z")
	}
	c.requireIntact(leader, rest...)
}

func TestKilledLeaderComesBackWithoutARebuild(t *testing.T) {
	t.Parallel()
	for name, followerRole := range map[string]string{"as the leader": "role=follower", "as a follower": "role=auto"} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, quorum)
			a, b := c.startLeader(), c.add("b", followerRole)
			a.waitLinked(2, 1)
			a.commitUnshipped(t, "x", "y")
			a.Process.Kill()
			a.Node.Proxy.Heal()
			c.forbidDownloads(a, b)
			if followerRole == "role=auto" {
				b.WaitRole(harness.Leader)
				b.Exec(insert("z"))
			}
			a = start(a.Node, db)
			leader, rest := c.waitLeader(a, b)
			leader.Require("SELECT count(*) FROM t WHERE id IN ('x', 'y')", "2")
			c.requireIntact(leader, rest...)
		})
	}
}
