package failover

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	chaosTTL     = 600 * time.Millisecond
	chaosOptions = "renew_interval=150ms&poll_interval=100ms&commit_timeout=2s"
	// pruneEvery keeps a rebuild from downloading the whole of a long run.
	pruneEvery = 4
)

// plan is one run. It injects faults until the lead has moved to another node failovers times.
type plan struct {
	nodes, failovers int
	durability       string // any but bucket turns the peer link on
	ttl              time.Duration
	faults           []chaosFault
}

func bucketPlan(failovers int) plan {
	return plan{nodes: 3, durability: "bucket", ttl: chaosTTL, failovers: failovers, faults: faults}
}

// chaos is the state of one run: the nodes, their clients and the faults in force.
type chaos struct {
	ttl       time.Duration
	t         *testing.T
	random    *rand.Rand
	clients   *clients
	instances map[*harness.Node]instance
	nodes     []*harness.Node
	proxies   map[*harness.Node]*linkProxy // empty without the link
	stalled   []*sync.RWMutex
	counts    map[string]int // how often each fault or event happened, by name
}

type chaosFault struct {
	name   string
	inject func(c *chaos, leader *harness.Node)
}

var faults = []chaosFault{
	{"kill", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		c.clients.waitServed()
		c.startNode(leader)
	}},
	{"kill and lose the disk", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		leader.LoseDisk()
		c.clients.waitServed()
		c.startNode(leader)
	}},
	{"kill and restart at once", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		c.startNode(leader)
	}},
	{"pause until replaced", func(c *chaos, leader *harness.Node) {
		c.instances[leader].Process.Pause()
		c.clients.waitServed()
		c.instances[leader].Process.Resume()
	}},
	{"pause for about a lease", func(c *chaos, leader *harness.Node) {
		c.instances[leader].Process.Pause()
		c.sleepBetween(c.ttl*3/4, c.ttl*3/2)
		c.instances[leader].Process.Resume()
	}},
	{"pause, and kill another during the election", func(c *chaos, leader *harness.Node) {
		other := c.other(leader)
		c.instances[leader].Process.Pause()
		c.sleepBetween(c.ttl*3/4, c.ttl*3/2)
		c.kill(other)
		c.instances[leader].Process.Resume()
		c.startNode(other)
	}},
}

// sleepBetween sleeps for a random time. That varies when a fault strikes, and no check depends on it.
func (c *chaos) sleepBetween(shortest, longest time.Duration) {
	time.Sleep(shortest + time.Duration(c.random.Int64N(int64(longest-shortest))))
}

func (c *chaos) other(node *harness.Node) *harness.Node {
	return c.nodes[(slices.Index(c.nodes, node)+1+c.random.IntN(len(c.nodes)-1))%len(c.nodes)]
}

func (c *chaos) kill(node *harness.Node) {
	c.instances[node].Process.Kill()
	node.Proxy.Heal()
	if proxy := c.proxies[node]; proxy != nil {
		proxy.down()
	}
}

func (c *chaos) connect(node *harness.Node) *harness.Node {
	if proxy := c.proxies[node]; proxy != nil {
		proxy.up()
	}
	return node
}

func (c *chaos) startNode(node *harness.Node) {
	c.instances[node] = start(c.connect(node))
	c.clients.serve(c.instances[node])
}

// runChaos returns how often each fault or event happened.
func runChaos(t *testing.T, p plan) map[string]int {
	seed := harness.Seed(t)
	options, linked := fmt.Sprintf("%s&lease_ttl=%v", chaosOptions, p.ttl), p.durability != "bucket"
	if linked {
		options += "&listen=127.0.0.1:0&sync_interval=200ms"
	}
	cluster := newCluster(t, options)
	c := &chaos{t: t, ttl: p.ttl, random: rand.New(rand.NewPCG(seed, 0)), clients: newClients(t, seed, p.durability),
		instances: map[*harness.Node]instance{}, proxies: map[*harness.Node]*linkProxy{}, counts: map[string]int{}}
	defer c.unstall()
	for i := range p.nodes {
		if name := string(rune('a' + i)); linked {
			proxy := newLinkProxy(t)
			c.nodes = append(c.nodes, addNode(cluster, name, proxy.options()))
			c.proxies[c.nodes[i]] = proxy
		} else {
			c.nodes = append(c.nodes, addNode(cluster, name))
		}
	}
	t.Cleanup(c.clients.stop) // after the harness has ended the processes, of which one may be paused
	firstLeader := c.nodes[0].StartShell().Open(db, "commit_timeout=1m")
	write(t, firstLeader, "BEGIN; "+createRegisters+"; COMMIT")
	firstLeader.Process.Quit()
	for _, node := range c.nodes {
		c.startNode(node)
	}

	leader, failovers := c.clients.waitServed(), 0
	var remaining []int // a shuffle of the faults, which is used up so that even a short run meets each
	for round := 1; (failovers < p.failovers || len(remaining) > 0) && !t.Failed(); round++ {
		if len(remaining) == 0 {
			remaining = c.random.Perm(len(p.faults))
		}
		m := p.faults[remaining[0]]
		remaining = remaining[1:]
		c.sleepBetween(0, c.ttl/3)
		m.inject(c, leader)
		c.counts[m.name]++
		if next := c.clients.waitServed(); next != leader {
			leader = next
			failovers++
		}
		if round%pruneEvery == 0 {
			prune(t, cluster)
		}
	}
	c.clients.stop()

	// The nodes restart as followers, so that a stall cannot move the lead under the comparison.
	var followers []*harness.Conn
	for _, node := range c.nodes {
		c.kill(node)
	}
	for _, node := range c.nodes {
		followers = append(followers, c.connect(node).StartShell().Open(db, "role=follower&commit_timeout=1m"))
	}
	last := addNode(cluster, "last").StartShell().Open(db, "lease_ttl=1m&commit_timeout=1m")
	last.WaitRole(harness.Leader)
	// After a recovered tail, the first stream makes a leader seal an empty batch, unless it has committed.
	last.Exec("PRAGMA user_version = 1")
	requireConverged(cluster, last, followers...)
	c.clients.requireLinearizable(t, last.Query("SELECT register, id FROM writes ORDER BY rowid"))
	t.Logf("%d failovers and %d epochs in %v; writes: %d acknowledged, %d refused, %d unknown; %d reads; %v",
		failovers, cluster.Bucket.Lease().Epoch, c.clients.now().Round(time.Second), c.clients.count(true, acknowledged),
		c.clients.count(true, refused), c.clients.count(true, unknown), c.clients.count(false, acknowledged), c.counts)
	return c.counts
}

func TestKillsAndPausesLeaveALinearizableHistory(t *testing.T) {
	t.Parallel()
	runChaos(t, bucketPlan(3))
}

func TestSoakKillsAndPauses(t *testing.T) {
	soakOnly(t)
	runChaos(t, bucketPlan(200))
}
