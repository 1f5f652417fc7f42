package failover

import (
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	chaosTTL     = 600 * time.Millisecond
	chaosOptions = "lease_ttl=600ms&renew_interval=150ms&poll_interval=100ms&commit_timeout=2s"
	// pruneEvery keeps a rebuild from downloading the whole of a long run.
	pruneEvery = 4
)

// chaos is three nodes under clients, and the things that happen to them.
type chaos struct {
	t       *testing.T
	random  *rand.Rand
	clients *clients
	members map[*harness.Node]member
	nodes   []*harness.Node
}

type mishap struct {
	name   string
	strike func(c *chaos, leader *harness.Node)
}

var mishaps = []mishap{
	{"kill", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Kill()
		c.clients.waitServed()
		c.boot(leader)
	}},
	{"kill and lose the disk", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Kill()
		must(c.t, os.RemoveAll(leader.Dir))
		must(c.t, os.Mkdir(leader.Dir, 0o755))
		c.clients.waitServed()
		c.boot(leader)
	}},
	{"kill and restart at once", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Kill()
		c.boot(leader)
	}},
	{"pause until replaced", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Pause()
		c.clients.waitServed()
		c.members[leader].Process.Resume()
	}},
	{"pause for about a lease", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Pause()
		c.linger(chaosTTL*3/4, chaosTTL*3/2)
		c.members[leader].Process.Resume()
	}},
	{"pause, and kill another during the election", func(c *chaos, leader *harness.Node) {
		other := c.nodes[(slices.Index(c.nodes, leader)+1+c.random.IntN(len(c.nodes)-1))%len(c.nodes)]
		c.members[leader].Process.Pause()
		c.linger(chaosTTL*3/4, chaosTTL*3/2)
		c.members[other].Process.Kill()
		c.members[leader].Process.Resume()
		c.boot(other)
	}},
}

// linger lets a drawn time pass. It places a fault, and no check depends on it.
func (c *chaos) linger(least, most time.Duration) {
	time.Sleep(least + time.Duration(c.random.Int64N(int64(most-least))))
}

func (c *chaos) boot(node *harness.Node) {
	c.members[node] = start(node)
	c.clients.serve(c.members[node])
}

// runChaos strikes the leader until the lead has moved to another node that many times.
func runChaos(t *testing.T, wantFailovers int) {
	seed := harness.Seed(t)
	cluster := newCluster(t, chaosOptions)
	c := &chaos{t: t, random: rand.New(rand.NewPCG(seed, 0)), clients: newClients(t, seed), members: map[*harness.Node]member{},
		nodes: []*harness.Node{addNode(cluster, "a"), addNode(cluster, "b"), addNode(cluster, "c")}}
	t.Cleanup(c.clients.stop) // after the harness has ended the processes, of which one may be paused
	founder := c.nodes[0].StartShell().Open(db, "commit_timeout=1m")
	write(t, founder, "BEGIN; "+createRegisters+"; COMMIT")
	founder.Process.Quit()
	for _, node := range c.nodes {
		c.boot(node)
	}

	struck := map[string]int{}
	leader, failovers := c.clients.waitServed(), 0
	var deck []int // dealt to its end, so that a short run meets every mishap
	for round := 1; (failovers < wantFailovers || len(deck) > 0) && !t.Failed(); round++ {
		if len(deck) == 0 {
			deck = c.random.Perm(len(mishaps))
		}
		m := mishaps[deck[0]]
		deck = deck[1:]
		c.linger(0, chaosTTL/3)
		m.strike(c, leader)
		struck[m.name]++
		if next := c.clients.waitServed(); next != leader {
			leader = next
			failovers++
		}
		if round%pruneEvery == 0 {
			prune(t, cluster)
		}
	}
	c.clients.stop()

	// The nodes return only to follow, so that a stall cannot move the lead under the comparison.
	var followers []*harness.Conn
	for _, node := range c.nodes {
		c.members[node].Process.Kill()
	}
	for _, node := range c.nodes {
		followers = append(followers, node.StartShell().Open(db, "role=follower&commit_timeout=1m"))
	}
	last := addNode(cluster, "last").StartShell().Open(db, "lease_ttl=1m&commit_timeout=1m")
	last.WaitRole(harness.Leader)
	requireConverged(cluster, last, followers...)
	c.clients.requireLinearizable(t, last.Query("SELECT register, id FROM writes ORDER BY rowid"))
	t.Logf("%d failovers and %d epochs in %v; writes: %d acknowledged, %d refused, %d unknown; %d reads; %v",
		failovers, cluster.Bucket.Lease().Epoch, c.clients.now().Round(time.Second), c.clients.count(true, acknowledged),
		c.clients.count(true, refused), c.clients.count(true, unknown), c.clients.count(false, acknowledged), struck)
}

func TestKillsAndPausesLeaveALinearizableHistory(t *testing.T) {
	t.Parallel()
	runChaos(t, 3)
}

func TestSoakKillsAndPauses(t *testing.T) {
	soakOnly(t)
	runChaos(t, 200)
}
