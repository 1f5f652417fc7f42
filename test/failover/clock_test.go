package failover

import (
	"encoding/binary"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// fakeClock stands in for one of the kernel's clocks, in one process.
type fakeClock struct {
	id int32

	mu    sync.Mutex // guards the fields below
	since time.Duration
	shown time.Duration // what the clock showed when the real clock read since
	rate  float64
}

func (c *fakeClock) read() (actual, shown time.Duration) {
	var now unix.Timespec
	_ = unix.ClockGettime(c.id, &now) // it fails only for an unknown clock
	actual = time.Duration(now.Nano())
	return actual, c.shown + time.Duration(float64(actual-c.since)*c.rate)
}

// set moves the clock by step, and runs it at rate from there.
func (c *fakeClock) set(step time.Duration, rate float64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.since, c.shown = c.read()
	c.shown, c.rate = c.shown+step, rate
}

// clocks are the two clocks that walrust reads. Go's timers use a third, which is not faked.
type clocks struct{ wall, elapsed *fakeClock }

func startWithFakeClocks(t *testing.T, node *harness.Node) (*harness.Host, clocks) {
	t.Helper()
	c := clocks{wall: &fakeClock{id: unix.CLOCK_REALTIME, rate: 1}, elapsed: &fakeClock{id: unix.CLOCK_BOOTTIME, rate: 1}}
	byID := map[int32]*fakeClock{c.wall.id: c.wall, c.elapsed.id: c.elapsed}
	return intercept(t, node, node.StartHost, []int32{unix.SYS_CLOCK_GETTIME}, func(call systemCall) response {
		clock := byID[int32(call.args[0])]
		if clock == nil {
			return proceed
		}
		clock.mu.Lock()
		defer clock.mu.Unlock()
		_, shown := clock.read()
		answer, err := binary.Append(nil, binary.NativeEndian, unix.NsecToTimespec(int64(shown)))
		if err != nil || call.transfer(unix.ProcessVMWritev, answer, call.args[1]) != nil {
			return failWith(unix.EFAULT)
		}
		return fakeSuccess
	}), c
}

// clockedPair is a pair whose nodes both have fake clocks.
func clockedPair(t *testing.T, options ...string) (p *pair, a, b clocks) {
	t.Helper()
	c := newCluster(t)
	hostA, a := startWithFakeClocks(t, addNode(c, "a", options...))
	p = &pair{Cluster: c, a: join(hostA)}
	initTable(t, p.a.Conn)
	node := addNode(c, "b")
	p.claimBlock = node.Proxy.Add(leasePuts, s3test.Refuse())
	hostB, b := startWithFakeClocks(t, node)
	p.b = join(hostB)
	return p, a, b
}

func TestWallClocksNeitherCauseNorPreventAFailover(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	p, a, b := clockedPair(t, "durability=bucket&lease_ttl=5s")
	for i, change := range []struct {
		a, b time.Duration
		rate float64
	}{{-year, year, 1}, {3 * year, -3 * year, 1}, {year, 0, 0}} {
		a.wall.set(change.a, change.rate)
		b.wall.set(change.b, change.rate)
		require.Eventually(t, "the lease shows the false time", func() bool {
			a.wall.mu.Lock()
			defer a.wall.mu.Unlock()
			_, shown := a.wall.read()
			return readLeaseTimes(t, p.Cluster).RenewedAt.Sub(time.Unix(0, int64(shown))).Abs() < time.Hour
		})
		waitLeaseReads(t, p.b.Node, 5)
		write(t, p.a.Conn, insert(strconv.Itoa(i)))
	}
	require.Equal(t, "claims by the follower", p.claimBlock.Hits(), 0)

	// The lease now seems to b to have been renewed five years from now.
	p.a.Process.Kill()
	p.failOver()
	p.b.Exec(insert("successor"))
	requireConverged(p.Cluster, p.b.Conn, start(p.a.Node).Conn)
	require.Equal(t, "rows in the log", loggedRows(p.Cluster), "first 0 1 2 successor")
}

func TestLeaderWithAFrozenClockCannotAddToTheLog(t *testing.T) {
	t.Parallel()
	p, a, _ := clockedPair(t, shortLease)
	waiter := p.a.connect("durability=bucket")
	require.Eventually(t, "the clock stops within the lease", func() bool {
		a.elapsed.set(0, 1)
		p.a.WaitRole(harness.Leader)
		a.elapsed.set(0, 0)
		return p.a.Role() == harness.Leader
	})
	leaseBlock := p.a.Node.Proxy.Add(s3test.Match{Key: "leader.json"}, s3test.Refuse())
	p.failOver()
	p.b.Exec(insert("kept"))
	p.b.Sync()
	require.Equal(t, "what the old leader believes", p.a.Role(), harness.Leader)

	commit := inBackground(waiter, insert("stale"))
	p.a.WaitFor("SELECT count(*) FROM t WHERE id != 'first'", "1")
	a.elapsed.set(0, 1)
	leaseBlock.Remove()
	requireCode(t, <-commit, harness.IOErrFsync)
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	p.a.Require(listRows, "first kept")
	requireRescued(t, p.a.Conn, listRows, "first stale")
}

func TestLeaderThatWakesFromSuspendRefusesWritesAtOnce(t *testing.T) {
	t.Parallel()
	p, a, _ := clockedPair(t)
	reader := p.a.connectDurable(t, "commit_timeout=100ms")
	outage := p.a.Node.Proxy.Partition()
	waitHits(t, outage, 1)
	a.elapsed.set(time.Hour, 1)
	p.a.RequireCode(insert("refused"), harness.ReadOnly)
	reader.RequireCode(listRows, codeReadLock)
	outage.Remove()
	write(t, p.a.Conn, insert("afterwards"))
	p.RequireIdentical(p.a.Conn, p.b.Conn)
}

// Both nodes then believe in their leases, and only the log keeps them apart.
func TestWrongElapsedClocksLoseNoAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	for name, rates := range map[string]struct{ leader, follower float64 }{
		"slow-leader":   {0.01, 1},
		"fast-follower": {1, 200},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, a, b := clockedPair(t, "lease_ttl=2s&renew_interval=500ms")
			work := startLoad(t, writers(2, "durability=bucket", p.a, p.b)...)
			work.waitAcks("a", 10)
			a.elapsed.set(0, rates.leader)
			b.elapsed.set(0, rates.follower)
			p.claimBlock.Remove()
			require.Eventually(t, "b takes the lease", func() bool { return p.Bucket.Lease().InstanceID == "b" })
			b.elapsed.set(0, 1)
			work.waitAcks("b", 10)
			a.elapsed.set(0, 1)
			work.requireKept(p.b.Conn)
			requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
		})
	}
}
