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

// linkedTTL is long enough for a fast failover to happen before the lease expires.
const linkedTTL = time.Second

var linkFaults = []chaosFault{
	{"lose the disk with the bucket behind", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() {})
	}},
	{"lose acknowledgements, then the disk", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() { c.stall(&c.proxies[leader].in) })
	}},
	{"mute the leader, then lose the disk", func(c *chaos, leader *harness.Node) {
		c.loseMachine(leader, func() { c.stall(&c.proxies[leader].out) })
	}},
	{"kill a follower", func(c *chaos, leader *harness.Node) {
		follower := c.other(leader)
		c.kill(follower)
		c.clients.waitServed()
		c.startNode(follower)
	}},
	{"pause a follower", func(c *chaos, leader *harness.Node) {
		follower := c.instances[c.other(leader)].Process
		follower.Pause()
		c.sleepBetween(0, 4*time.Second) // at times for long enough that it stops being a member
		follower.Resume()
	}},
	{"cut the leader off one way", func(c *chaos, leader *harness.Node) {
		c.stall([]*sync.RWMutex{&c.proxies[leader].in, &c.proxies[leader].out}[c.random.IntN(2)])
		c.sleepBetween(0, 4*time.Second)
		c.unstall()
	}},
	{"kill, with a member deaf to the candidate", func(c *chaos, leader *harness.Node) {
		c.stall(&c.proxies[c.other(leader)].in)
		c.holdBackBatches(leader)
		c.kill(leader)
		c.sleepBetween(c.ttl/2, c.ttl*2)
		c.unstall()
		c.startNode(leader)
	}},
	{"kill, and kill another as it takes over", func(c *chaos, leader *harness.Node) {
		other := c.other(leader)
		c.holdBackBatches(leader)
		c.kill(leader)
		c.sleepBetween(c.ttl/2, c.ttl)
		c.kill(other)
		c.startNode(leader)
		c.startNode(other)
	}},
	{"pause with the bucket behind", func(c *chaos, leader *harness.Node) {
		c.holdBackBatches(leader)
		c.instances[leader].Process.Pause()
		c.clients.waitServed()
		leader.Proxy.Heal()
		c.instances[leader].Process.Resume()
	}},
	{"hand over", func(c *chaos, leader *harness.Node) {
		_, _ = c.instances[leader].TryQuery("PRAGMA walrust_abdicate") // on a busy machine it may time out
	}},
}

func (c *chaos) stall(direction *sync.RWMutex) {
	direction.Lock()
	c.stalled = append(c.stalled, direction)
}

func (c *chaos) unstall() {
	for _, direction := range c.stalled {
		direction.Unlock()
	}
	c.stalled = nil
}

// holdBackBatches blocks a leader's uploads, until it is killed or its proxy is healed.
func (c *chaos) holdBackBatches(leader *harness.Node) {
	c.waitAllMembers()
	leader.Proxy.Add(batchPuts, s3test.Refuse())
	since := c.clients.now()
	c.sleepBetween(c.ttl/4, c.ttl/2)
	if write := c.clients.lastWrite.Load(); write.node == leader && write.began > since {
		c.counts["members alone had acknowledged"]++
	}
}

// loseMachine kills the leader and wipes its disk. Before and after, it waits until every
// node is a member. Otherwise the next fault could leave too few members for any node to lead.
func (c *chaos) loseMachine(leader *harness.Node, meanwhile func()) {
	c.holdBackBatches(leader)
	meanwhile()
	c.sleepBetween(0, c.ttl/4)
	c.kill(leader)
	leader.LoseDisk()
	c.unstall()
	c.clients.waitServed()
	c.startNode(leader)
	c.waitAllMembers()
}

func (c *chaos) waitAllMembers() {
	require.Eventually(c.t, "a leader has every node for a member", func() bool {
		return slices.ContainsFunc(c.nodes, func(node *harness.Node) bool {
			s := c.instances[node].Status()
			return s.Role == harness.Leader && len(s.Members) == len(c.nodes) && s.InSync == len(c.nodes)-1
		})
	})
}

func linkPlan(nodes int, durability string, failovers int, faults []chaosFault) plan {
	return plan{nodes: nodes, durability: durability, ttl: linkedTTL, failovers: failovers, faults: faults}
}

// Each short run loses a disk, and the first meets the partitions too. The soak has the rest, and five nodes.
func TestMembersLeaveALinearizableHistory(t *testing.T) {
	t.Parallel()
	for _, p := range []plan{linkPlan(2, "quorum", 1, linkFaults[1:4]), linkPlan(3, "all", 1, linkFaults[:1])} {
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
				if runChaos(t, linkPlan(nodes, durability, 40, slices.Concat(faults[2:], linkFaults)))["members alone had acknowledged"] == 0 {
					t.Error("no commit was ever acknowledged ahead of the bucket, so the run shows nothing of the link")
				}
			})
		}
	}
}
