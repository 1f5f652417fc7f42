package failover

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestDurableReadNeverShowsAnUnshippedCommit(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	longTimeout := a.connect("reads=durable")
	shortTimeout := a.connectDurable(t, "commit_timeout=200ms")
	elsewhere := a.Node.StartShell().Open(db, "reads=durable&commit_timeout=200ms")
	earlier := a.connect("reads=durable")
	earlier.Exec("BEGIN; " + countRows)

	held := a.Node.Proxy.Add(batchPuts, s3test.Hold())
	a.Exec(insert("unshipped"))
	read := inBackground(longTimeout, "BEGIN; "+countRows)
	waitHits(t, held, 1) // the reader asks for the commit to ship
	shortTimeout.RequireCode(listRows, codeReadLock)
	elsewhere.RequireCode(listRows, harness.IOErr)
	earlier.Require(listRows, "first")
	a.Require(listRows, "first unshipped")
	require.Equal(t, "early answers to the waiting reader", len(read), 0)

	held.Remove()
	require.OK(t, <-read)
	for _, conn := range []*harness.Conn{longTimeout, shortTimeout, elsewhere} {
		conn.Require(listRows, "first unshipped")
	}
}

func TestDurableReadsKeepUpWithAsyncWriters(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	reader, log := a.connect("reads=durable"), addNode(c, "b").StartShell().Open(db)
	work := startLoad(t, writers(2, "durability=async", a)...)
	for range 10 {
		work.waitAcks("a", 3)
		seen := reader.Int(countRows)
		log.Sync()
		if logged := log.Int(countRows); logged < seen {
			t.Fatalf("a durable read saw %d rows, and the log then had %d", seen, logged)
		}
	}
}

func TestDurableReadFailsOnALapsedLeader(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease)
	const timeout = 300 * time.Millisecond
	reader := p.a.connectDurable(t, "commit_timeout="+timeout.String())
	p.a.Node.Proxy.Partition()
	p.failOver()
	p.b.Exec(insert("newer"))
	p.b.Sync()

	began := time.Now()
	reader.RequireCode(listRows, codeReadLock)
	if waited := time.Since(began); waited < timeout {
		t.Errorf("the read gave up after %v", waited)
	}
	p.a.Require(listRows, "first")

	p.a.Node.Proxy.Heal()
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	waitHealthy(p.a.Conn)
	reader.Require(listRows, "first newer")
}

// A client takes "leader" inside a durable read as proof that the read is current.
func TestSnapshotFromBeforeAPromotionDoesNotPassForTheLeaders(t *testing.T) {
	t.Parallel()
	p := newPair(t, "durability=bucket")
	reader := p.b.connect("reads=durable")
	lagging := p.b.Node.Proxy.Add(s3test.Match{Key: batchPuts.Key}, s3test.Refuse())
	p.a.Exec(insert("acknowledged"))

	reader.Exec("BEGIN")
	reader.Require(listRows, "first")
	lagging.Remove()
	p.a.Exec("PRAGMA walrust_abdicate")
	p.failOver()
	require.Equal(t, "the role inside a stale snapshot", reader.Role(), harness.Follower)
	reader.Exec("COMMIT; BEGIN")
	reader.Require(listRows, "first acknowledged")
	require.Equal(t, "the role inside a fresh snapshot", reader.Role(), harness.Leader)
}
