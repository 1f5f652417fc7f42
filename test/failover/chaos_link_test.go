package failover

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// linkedTTL is long enough for a fast failover to come first.
const linkedTTL = time.Second

var linkMishaps = []mishap{
	{"lose the disk with the bucket behind", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() {})
	}},
	{"lose acknowledgements, then the disk", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() { c.stall(&c.paths[leader].in) })
	}},
	{"mute the leader, then lose the disk", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() { c.stall(&c.paths[leader].out) })
	}},
	{"kill a follower", func(c *chaos, leader *harness.Node) {
		follower := c.other(leader)
		c.kill(follower)
		c.clients.waitServed()
		c.boot(follower)
	}},
	{"pause a follower", func(c *chaos, leader *harness.Node) {
		follower := c.members[c.other(leader)].Process
		follower.Pause()
		c.linger(0, 4*time.Second) // at times for long enough to leave the members
		follower.Resume()
	}},
	{"cut the leader off one way", func(c *chaos, leader *harness.Node) {
		c.stall([]*sync.RWMutex{&c.paths[leader].in, &c.paths[leader].out}[c.random.IntN(2)])
		c.linger(0, 4*time.Second)
		c.mend()
	}},
	{"kill, with a member deaf to the candidate", func(c *chaos, leader *harness.Node) {
		c.stall(&c.paths[c.other(leader)].in)
		c.fallBehind(leader)
		c.kill(leader)
		c.linger(c.ttl/2, c.ttl*2)
		c.mend()
		c.boot(leader)
	}},
	{"kill, and kill another as it takes over", func(c *chaos, leader *harness.Node) {
		other := c.other(leader)
		c.fallBehind(leader)
		c.kill(leader)
		c.linger(c.ttl/2, c.ttl)
		c.kill(other)
		c.boot(leader)
		c.boot(other)
	}},
	{"pause with the bucket behind", func(c *chaos, leader *harness.Node) {
		c.fallBehind(leader)
		c.members[leader].Process.Pause()
		c.clients.waitServed()
		leader.Proxy.Heal()
		c.members[leader].Process.Resume()
	}},
	{"hand over", func(c *chaos, leader *harness.Node) {
		_, _ = c.members[leader].TryQuery("PRAGMA walrust_abdicate") // on a busy machine it may time out
	}},
}

func (c *chaos) stall(valve *sync.RWMutex) {
	valve.Lock()
	c.stalled = append(c.stalled, valve)
}

func (c *chaos) mend() {
	for _, valve := range c.stalled {
		valve.Unlock()
	}
	c.stalled = nil
}

// fallBehind holds a leader's batches back, until it is killed or its proxy healed.
func (c *chaos) fallBehind(leader *harness.Node) {
	c.waitRoster()
	leader.Proxy.Add(batchPuts, s3test.Refuse())
	since := c.clients.now()
	c.linger(c.ttl/4, c.ttl/2)
	if write := c.clients.lastWrite.Load(); write.node == leader && write.began > since {
		c.struck["members alone had acknowledged"]++
	}
}

// loseMachine waits for a whole roster before and after. Without one, the next mishap
// could leave too few members, and then nobody may lead.
func (c *chaos) loseMachine(leader *harness.Node, meanwhile func()) {
	c.fallBehind(leader)
	meanwhile()
	c.linger(0, c.ttl/4)
	c.kill(leader)
	leader.LoseDisk()
	c.mend()
	c.clients.waitServed()
	c.boot(leader)
	c.waitRoster()
}

func (c *chaos) waitRoster() {
	require.Eventually(c.t, "a leader has every node for a member", func() bool {
		return slices.ContainsFunc(c.nodes, func(node *harness.Node) bool {
			s := c.members[node].Status()
			return s.Role == harness.Leader && len(s.Members) == len(c.nodes) && s.InSync == len(c.nodes)-1
		})
	})
}

func linkPlan(nodes int, durability string, failovers int, mishaps []mishap) plan {
	return plan{nodes: nodes, durability: durability, ttl: linkedTTL, failovers: failovers, mishaps: mishaps}
}

// Each short run loses a disk, and the first meets the partitions too. The soak has the rest, and five nodes.
func TestMembersLeaveALinearizableHistory(t *testing.T) {
	t.Parallel()
	for _, p := range []plan{linkPlan(2, "quorum", 1, linkMishaps[1:4]), linkPlan(3, "all", 1, linkMishaps[:1])} {
		t.Run(fmt.Sprintf("%d nodes, %s", p.nodes, p.durability), func(t *testing.T) {
			t.Parallel()
			runChaos(t, p)
		})
	}
}

func TestSoakMembers(t *testing.T) {
	soakOnly(t)
	for _, nodes := range []int{2, 3, 5} {
		for _, durability := range []string{"quorum", "all"} {
			t.Run(fmt.Sprintf("%d nodes, %s", nodes, durability), func(t *testing.T) {
				t.Parallel()
				if runChaos(t, linkPlan(nodes, durability, 40, slices.Concat(mishaps[2:], linkMishaps)))["members alone had acknowledged"] == 0 {
					t.Error("no commit was ever acknowledged ahead of the bucket, so the run shows nothing of the link")
				}
			})
		}
	}
}
