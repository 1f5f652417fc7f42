package failover

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	db = "app.db"
	// shortLease goes to a leader that a test will depose. A lease lasts as long
	// as its holder says, so the successor keeps the harness's long one.
	shortLease = "lease_ttl=1s&renew_interval=200ms"
	// neverShips leaves async commits in the file until something asks for them.
	neverShips = "sync_interval=1h"
)

var (
	batchPuts = s3test.Match{Method: "PUT", Key: db + "/0000/"}
	leasePuts = s3test.Match{Method: "PUT", Key: "leader.json"}
)

func newCluster(t *testing.T, options ...string) *harness.Cluster {
	t.Helper()
	return harness.NewCluster(t, harness.FakeS3, append([]string{"poll_interval=100ms&renew_interval=300ms"}, options...)...)
}

// addNode adds a node whose instance id is its name.
func addNode(c *harness.Cluster, name string, options ...string) *harness.Node {
	return c.Node(name, append([]string{"node=" + name}, options...)...)
}

// instance is a Go host with one connection to the database.
type instance struct {
	*harness.Conn
	host *harness.Host
}

func start(node *harness.Node, options ...string) instance {
	return join(node.StartHost(), options...)
}

func join(host *harness.Host, options ...string) instance {
	return instance{Conn: host.Open(db, options...), host: host}
}

func (m instance) connect(options ...string) *harness.Conn { return m.host.Open(db, options...) }

// connectDurable opens a connection with reads=durable. It retries until the node
// can serve the reads that go-sqlite3 makes as it opens.
func (m instance) connectDurable(t *testing.T, options ...string) (conn *harness.Conn) {
	t.Helper()
	harness.Eventually(t, func() (err error) {
		conn, err = m.host.TryOpen(db, append(options, "reads=durable")...)
		return err
	})
	return conn
}

// initTable creates the table, with the row "first", and ships it.
func initTable(t *testing.T, leader *harness.Conn) {
	t.Helper()
	write(t, leader, "BEGIN; "+createTable+"; "+insert("first")+"; COMMIT")
	leader.Sync()
}

// pair is the leader a and the follower b, both at the head of the log.
type pair struct {
	*harness.Cluster
	a, b instance
	// claimBlock keeps b from claiming a short lease that lapsed only because the
	// machine stalled.
	claimBlock *s3test.Rule
}

// newPair gives the options to node a alone.
func newPair(t *testing.T, options ...string) *pair {
	t.Helper()
	c := newCluster(t)
	return pairWith(t, c, start(addNode(c, "a", options...)))
}

func pairWith(t *testing.T, c *harness.Cluster, a instance) *pair {
	t.Helper()
	initTable(t, a.Conn)
	node := addNode(c, "b")
	claimBlock := node.Proxy.Add(leasePuts, s3test.Refuse())
	return &pair{Cluster: c, a: a, b: start(node), claimBlock: claimBlock}
}

// failOver lets b stand for election, and waits until it leads.
func (p *pair) failOver() {
	p.claimBlock.Remove()
	p.b.WaitRole(harness.Leader)
}

// diverge runs a script on node a without letting it ship, cuts that node off, and lets b
// take over. The pair needs a shortLease. Node a rejoins once its proxy is healed.
func (p *pair) diverge(t *testing.T, script string) {
	t.Helper()
	p.a.Node.Proxy.Add(batchPuts, s3test.Refuse())
	write(t, p.a.Conn, script)
	p.a.Node.Proxy.Partition()
	p.failOver()
}

func requireConverged(c *harness.Cluster, leader *harness.Conn, followers ...*harness.Conn) {
	c.RequireConverged(leader, followers...)
}

func promote(t *testing.T, c *harness.Cluster, node string, flags ...string) {
	t.Helper()
	c.Operator.RunOK(harness.Command(t), append([]string{"promote", "--node", node, c.Replica}, flags...)...)
}

// prune leaves a snapshot, and of the batches only what fence rule 6 keeps.
func prune(t *testing.T, c *harness.Cluster) {
	t.Helper()
	c.Operator.RunOK(harness.Command(t), "compact", "--retention", "1ms", c.URL(db))
}
