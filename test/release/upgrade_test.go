package release

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestSoakRollingUpgrade(t *testing.T) {
	if os.Getenv("WALRUST_SOAK") != "1" {
		t.Skip("set WALRUST_SOAK=1, or run `make soak`")
	}
	for _, r := range Releases {
		old := r.Build(t)
		for _, shape := range []struct {
			nodes      int
			durability string
		}{{2, "quorum"}, {3, "all"}, {2, "async"}} {
			t.Run(fmt.Sprintf("%s, %d nodes, %s", r.Name, shape.nodes, shape.durability), func(t *testing.T) {
				upgrade(t, old, Current(t), shape.nodes, shape.durability)
			})
		}
	}
}

// upgrade takes a cluster from one build to the next under writes. Halfway, the lead
// crosses between the builds in each direction, by a handover and by a crash.
func upgrade(t *testing.T, old, next Build, nodes int, durability string) {
	c := startMixedCluster(t, old, nodes, durability)
	a, b := c.members[0], c.members[1]
	c.requireLink(a)

	c.restart(b, next)
	c.requireLink(a)
	for _, leader := range []*member{b, a} {
		leader.Require("PRAGMA walrust_promote", "leader")
		c.requireLink(leader)
	}
	if durability != "async" { // which may lose its last commits in a crash
		c.crash(a, b)
		c.crash(b, a)
	}

	for _, m := range c.members[2:] {
		c.restart(m, next)
		c.requireLink(a)
	}
	c.restart(a, next)
	c.requireLink(c.leader())

	c.load.stop()
	leader := c.leader()
	c.load.requireKept(leader.Conn)
	var followers []*harness.Conn
	for _, m := range c.followers(leader) {
		followers = append(followers, m.Conn)
	}
	requireIntact(t, c.Cluster, leader.Conn, followers...)
}

// mixedCluster is a cluster with the peer link, whose nodes may run either build.
type mixedCluster struct {
	*harness.Cluster
	t       *testing.T
	members []*member
	load    *load
}

// member is a node, and the test's own connection in the process that it now runs.
type member struct {
	*harness.Conn
	node  *harness.Node
	build Build
	shell *harness.Shell
}

func (m *member) String() string { return m.node.Name + " on " + m.build.Name }

func startMixedCluster(t *testing.T, build Build, nodes int, durability string) *mixedCluster {
	// The lease outlasts the test, so each change of leader needs the two builds to understand each other.
	c := &mixedCluster{Cluster: harness.NewCluster(t, harness.FakeS3, "lease_ttl=1h&durability="+durability), t: t, load: &load{t: t}}
	t.Cleanup(c.load.stop) // after the harness has ended the processes, of which one may be stuck in a commit
	for i := range nodes {
		name := string(rune('a' + i))
		m := &member{node: c.Node(name, "node="+name, "listen="+harness.ReserveAddress(t))}
		c.members = append(c.members, m)
		c.start(m, build)
		if i == 0 {
			m.Exec(createLoadTable + "; PRAGMA walrust_sync")
		}
		c.load.add(m.shell.Open(DB))
	}
	return c
}

func (c *mixedCluster) start(m *member, build Build) {
	m.build, m.shell = build, build.StartShell(c.t, m.node)
	m.Conn = m.shell.Open(DB)
}

// restart stops a node as an operator would, and starts a build on the same directory.
func (c *mixedCluster) restart(m *member, build Build) {
	m.Process.Terminate()
	c.start(m, build)
	c.load.add(m.shell.Open(DB))
}

func (c *mixedCluster) leader() (leader *member) {
	harness.Eventually(c.t, func() error {
		i := slices.IndexFunc(c.members, func(m *member) bool { return m.Role() == harness.Leader })
		if i < 0 {
			return fmt.Errorf("none of %v leads", c.members)
		}
		leader = c.members[i]
		return nil
	})
	return leader
}

func (c *mixedCluster) followers(leader *member) []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return m == leader })
}

// commitAheadOfBucket refuses the leader's batches, and waits for commits to be acknowledged and
// to reach every follower all the same. Only the link can have carried them.
func (c *mixedCluster) commitAheadOfBucket(leader *member) *s3test.Rule {
	c.t.Helper()
	// The lease lists the members before their acknowledgements count, and until then a commit needs the bucket.
	leader.WaitStatus("every follower as a streaming member", func(s harness.Status) bool {
		followers := len(c.members) - 1
		return s.Role == harness.Leader && len(s.Members) == len(c.members) && s.Members[0] == s.Node &&
			len(s.StreamingTo) == followers && (s.Acks == 0 || s.InSync == followers)
	})
	leader.Sync()
	refused := leader.node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Refuse())
	id := c.load.waitCommits()
	for _, m := range c.followers(leader) {
		m.WaitFor(fmt.Sprint("SELECT count(*) FROM t WHERE id = ", id), "1")
	}
	if c.Operator.PlainSQL(c.Restore(DB), fmt.Sprint("SELECT count(*) FROM t WHERE id = ", id)) != "0" {
		c.t.Fatalf("row %d is in the bucket, so the link may not have carried it", id)
	}
	return refused
}

func (c *mixedCluster) requireLink(leader *member) {
	c.t.Helper()
	c.commitAheadOfBucket(leader).Remove()
	c.load.waitCommits()
	c.t.Logf("%v streams to %v", leader, c.followers(leader))
}

// crash destroys the leader's machine while only members hold its last commits, so
// that successor must recover them. The machine is then replaced, on the same build.
func (c *mixedCluster) crash(leader, successor *member) {
	c.t.Helper()
	c.commitAheadOfBucket(leader)
	for _, m := range c.followers(successor) {
		m.node.Proxy.Add(s3test.Match{Method: "PUT", Key: "leader.json"}, s3test.Refuse())
	}
	leader.Process.Kill()
	leader.node.LoseDisk()
	successor.WaitRole(harness.Leader)
	c.load.requireKept(successor.Conn)
	c.t.Logf("%v recovered the commits of %v", successor, leader)

	for _, m := range c.members {
		m.node.Proxy.Heal()
	}
	c.start(leader, leader.build)
	c.load.add(leader.shell.Open(DB))
	c.requireLink(successor)
}
