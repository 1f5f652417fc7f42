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

// plan is one run. It strikes the leader until the lead has moved to another node so many times.
type plan struct {
	nodes, failovers int
	durability       string // any but bucket turns the peer link on
	ttl              time.Duration
	mishaps          []mishap
}

func bucketPlan(failovers int) plan {
	return plan{nodes: 3, durability: "bucket", ttl: chaosTTL, failovers: failovers, mishaps: mishaps}
}

// chaos is nodes under clients, and the things that happen to them.
type chaos struct {
	ttl     time.Duration
	t       *testing.T
	random  *rand.Rand
	clients *clients
	members map[*harness.Node]member
	nodes   []*harness.Node
	paths   map[*harness.Node]*linkPath // empty without the link
	stalled []*sync.RWMutex
	struck  map[string]int
}

type mishap struct {
	name   string
	strike func(c *chaos, leader *harness.Node)
}

var mishaps = []mishap{
	{"kill", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		c.clients.waitServed()
		c.boot(leader)
	}},
	{"kill and lose the disk", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		leader.LoseDisk()
		c.clients.waitServed()
		c.boot(leader)
	}},
	{"kill and restart at once", func(c *chaos, leader *harness.Node) {
		c.kill(leader)
		c.boot(leader)
	}},
	{"pause until replaced", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Pause()
		c.clients.waitServed()
		c.members[leader].Process.Resume()
	}},
	{"pause for about a lease", func(c *chaos, leader *harness.Node) {
		c.members[leader].Process.Pause()
		c.linger(c.ttl*3/4, c.ttl*3/2)
		c.members[leader].Process.Resume()
	}},
	{"pause, and kill another during the election", func(c *chaos, leader *harness.Node) {
		other := c.other(leader)
		c.members[leader].Process.Pause()
		c.linger(c.ttl*3/4, c.ttl*3/2)
		c.kill(other)
		c.members[leader].Process.Resume()
		c.boot(other)
	}},
}

// linger lets a drawn time pass. It places a fault, and no check depends on it.
func (c *chaos) linger(least, most time.Duration) {
	time.Sleep(least + time.Duration(c.random.Int64N(int64(most-least))))
}

func (c *chaos) other(node *harness.Node) *harness.Node {
	return c.nodes[(slices.Index(c.nodes, node)+1+c.random.IntN(len(c.nodes)-1))%len(c.nodes)]
}

func (c *chaos) kill(node *harness.Node) {
	c.members[node].Process.Kill()
	node.Proxy.Heal()
	if path := c.paths[node]; path != nil {
		path.down()
	}
}

func (c *chaos) connect(node *harness.Node) *harness.Node {
	if path := c.paths[node]; path != nil {
		path.up()
	}
	return node
}

func (c *chaos) boot(node *harness.Node) {
	c.members[node] = start(c.connect(node))
	c.clients.serve(c.members[node])
}

// runChaos returns how often each thing happened.
func runChaos(t *testing.T, p plan) map[string]int {
	seed := harness.Seed(t)
	options, linked := fmt.Sprintf("%s&lease_ttl=%v", chaosOptions, p.ttl), p.durability != "bucket"
	if linked {
		options += "&listen=127.0.0.1:0&sync_interval=200ms"
	}
	cluster := newCluster(t, options)
	c := &chaos{t: t, ttl: p.ttl, random: rand.New(rand.NewPCG(seed, 0)), clients: newClients(t, seed, p.durability),
		members: map[*harness.Node]member{}, paths: map[*harness.Node]*linkPath{}, struck: map[string]int{}}
	defer c.mend()
	for i := range p.nodes {
		if name := string(rune('a' + i)); linked {
			path := newLinkPath(t)
			c.nodes = append(c.nodes, addNode(cluster, name, path.options()))
			c.paths[c.nodes[i]] = path
		} else {
			c.nodes = append(c.nodes, addNode(cluster, name))
		}
	}
	t.Cleanup(c.clients.stop) // after the harness has ended the processes, of which one may be paused
	founder := c.nodes[0].StartShell().Open(db, "commit_timeout=1m")
	write(t, founder, "BEGIN; "+createRegisters+"; COMMIT")
	founder.Process.Quit()
	for _, node := range c.nodes {
		c.boot(node)
	}

	leader, failovers := c.clients.waitServed(), 0
	var deck []int // dealt to its end, so that a short run meets every mishap
	for round := 1; (failovers < p.failovers || len(deck) > 0) && !t.Failed(); round++ {
		if len(deck) == 0 {
			deck = c.random.Perm(len(p.mishaps))
		}
		m := p.mishaps[deck[0]]
		deck = deck[1:]
		c.linger(0, c.ttl/3)
		m.strike(c, leader)
		c.struck[m.name]++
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
		c.kill(node)
	}
	for _, node := range c.nodes {
		followers = append(followers, c.connect(node).StartShell().Open(db, "role=follower&commit_timeout=1m"))
	}
	last := addNode(cluster, "last").StartShell().Open(db, "lease_ttl=1m&commit_timeout=1m")
	last.WaitRole(harness.Leader)
	// After a recovered tail, the first stream makes a leader seal an empty batch, unless it has one of its own.
	last.Exec("PRAGMA user_version = 1")
	requireConverged(cluster, last, followers...)
	c.clients.requireLinearizable(t, last.Query("SELECT register, id FROM writes ORDER BY rowid"))
	t.Logf("%d failovers and %d epochs in %v; writes: %d acknowledged, %d refused, %d unknown; %d reads; %v",
		failovers, cluster.Bucket.Lease().Epoch, c.clients.now().Round(time.Second), c.clients.count(true, acknowledged),
		c.clients.count(true, refused), c.clients.count(true, unknown), c.clients.count(false, acknowledged), c.struck)
	return c.struck
}

func TestKillsAndPausesLeaveALinearizableHistory(t *testing.T) {
	t.Parallel()
	runChaos(t, bucketPlan(3))
}

func TestSoakKillsAndPauses(t *testing.T) {
	soakOnly(t)
	runChaos(t, bucketPlan(200))
}
