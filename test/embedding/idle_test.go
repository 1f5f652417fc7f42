package embedding

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	idleDatabases      = 100
	maxIdleBytes       = 10e6 // what walrust may add for them, beyond the application's own connections
	idleWindowRequests = 10   // requests of the lease for which a node is watched
	idlePolling        = "poll_interval=100ms"
	tenantContents     = "PRAGMA synchronous=OFF; CREATE TABLE t(x); INSERT INTO t VALUES(0)"
)

func (p *python) residentBytes() (bytes float64) {
	p.t.Helper()
	p.eval(&bytes, "int(open('/proc/self/statm').read().split()[1]) * os.sysconf('SC_PAGE_SIZE')")
	return bytes
}

// openTenants opens the tenants from first to last, and runs script on each.
func openTenants(app *python, first, last int, script string) (conns []*pyConn) {
	app.t.Helper()
	for i := first; i <= last; i++ {
		conn := app.open(tenant(i))
		conn.Exec(script)
		conns = append(conns, conn)
	}
	return conns
}

// databaseRequests returns a node's requests since the last reset, leaving out
// those of the lease and of registrations, whose rate is fixed.
func databaseRequests(node *harness.Node) map[s3test.Request]int {
	counts := node.Proxy.Counts()
	for request := range counts {
		if strings.HasSuffix(request.Key, "leader.json") || strings.Contains(request.Key, "/nodes/") {
			delete(counts, request)
		}
	}
	return counts
}

// waitQuiet waits for a window in which a follower polls no database.
func waitQuiet(t *testing.T, node *harness.Node) {
	t.Helper()
	harness.Eventually(t, func() error {
		node.Proxy.ResetCounts()
		waitRequests(t, node, "GET", idleWindowRequests)
		if polled := databaseRequests(node); len(polled) > 0 {
			return fmt.Errorf("idle node %s made %d kinds of request", node.Name, len(polled))
		}
		return nil
	})
}

func waitValues(t *testing.T, conn *pyConn, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := conn.Text(listValues); got != want {
			return fmt.Errorf("node %s has %q, want %q", conn.node.Name, got, want)
		}
		return nil
	})
}

func TestHundredIdleDatabasesCostLittle(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, idlePolling, "sync_interval=")
	a, b := cluster.Node("a"), cluster.Node("b")
	leader, follower := startPython(t, a), startPython(t, b)

	openTenants(leader, 0, 0, tenantContents+";"+flush)
	openTenants(follower, 0, 0, countRows)
	waitRequests(t, a, "PUT", idleWindowRequests)
	leaderWithOne, followerWithOne := leader.residentBytes(), follower.residentBytes()

	written := openTenants(leader, 1, idleDatabases, tenantContents+";"+flush)
	read := openTenants(follower, 1, idleDatabases, countRows)
	waitQuiet(t, b)

	a.Proxy.ResetCounts()
	b.Proxy.ResetCounts()
	began := time.Now()
	waitRequests(t, a, "PUT", 2*idleWindowRequests)
	for request, count := range a.Proxy.Counts() {
		if request.Method != "PUT" || !strings.HasSuffix(request.Key, "leader.json") {
			t.Errorf("the idle leader made %d of %v", count, request)
		}
	}
	requests, polls := b.Proxy.Count("", ""), float64(time.Since(began))/float64(100*time.Millisecond)
	t.Logf("the idle follower made %.2f requests for each poll_interval", float64(requests)/polls)
	if float64(requests) > 2*polls {
		t.Errorf("the idle follower made %d requests in %.0f polls: %v", requests, polls, b.Proxy.Counts())
	}

	connections := plainConnectionBytes(t, cluster.Node("plain"))
	t.Logf("%d more connections add %.1f MB to plain SQLite", idleDatabases, connections/1e6)
	for app, withOne := range map[*python]float64{leader: leaderWithOne, follower: followerWithOne} {
		harness.Eventually(t, func() error { // memory goes back to the system within seconds
			added := app.residentBytes() - withOne - connections
			if added > maxIdleBytes {
				return fmt.Errorf("replicating %d more databases adds %.1f MB on node %s", idleDatabases, added/1e6, app.node.Name)
			}
			t.Logf("replicating them adds %.1f MB on node %s", added/1e6, app.node.Name)
			return nil
		})
	}

	written[41].Exec("INSERT INTO t VALUES(1)")
	waitValues(t, read[41], "0,1")
}

func plainConnectionBytes(t *testing.T, node *harness.Node) float64 {
	t.Helper()
	app := startPlainPython(t, node)
	var withOne float64
	for i := range idleDatabases + 1 {
		app.connect(tenant(i)).Exec("PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL;" + tenantContents)
		if i == 0 {
			withOne = app.residentBytes()
		}
	}
	return app.residentBytes() - withOne
}

// A quiet database's own poll comes later than the harness's timeout, so
// these followers can only have learnt of a write through the lease.
func TestFollowerSeesAWriteToAQuietDatabase(t *testing.T) {
	t.Parallel()
	const last = 7
	start := func(t *testing.T, options ...string) (cluster *harness.Cluster, written, read []*pyConn) {
		cluster = harness.NewCluster(t, harness.FakeS3, endlessLease)
		written = openTenants(startPython(t, cluster.Node("a", options...)), 0, last, tenantContents+";"+flush)
		read = openTenants(startPython(t, cluster.Node("reader", "role=follower")), 0, last, countRows)
		waitQuiet(t, read[0].node)
		return cluster, written, read
	}

	for _, role := range []string{"auto", "solo"} {
		inParallel(t, "role="+role, func(t *testing.T) {
			_, written, read := start(t, "role="+role)
			for _, want := range []string{"0,1", "0,1,1"} {
				written[7].Exec("INSERT INTO t VALUES(1)")
				waitValues(t, read[7], want)
				waitQuiet(t, read[7].node)
			}
		})
		inParallel(t, "role="+role+" after a restart", func(t *testing.T) {
			_, written, read := start(t, "role="+role)
			written[0].quit()
			// This process has too few databases to save requests itself, but the follower still depends on its lease.
			startPython(t, written[0].node).open(tenant(7)).Exec("INSERT INTO t VALUES(1)")
			waitValues(t, read[7], "0,1")
		})
		inParallel(t, "role="+role+" after a takeover", func(t *testing.T) {
			_, written, read := start(t, "role="+role)
			successor := startPython(t, written[0].node).open(tenant(7))
			written[0].quit()
			successor.Exec(flush)
			waitQuiet(t, read[7].node)
			successor.Exec("INSERT INTO t VALUES(1)")
			waitValues(t, read[7], "0,1")
		})
		inParallel(t, "role="+role+" in a process with one database", func(t *testing.T) {
			_, written, read := start(t, "role="+role)
			own := openTenants(startPython(t, written[0].node), last+1, last+1, tenantContents+";"+flush)[0]
			replica := read[0].open(tenant(last + 1))
			waitQuiet(t, replica.node)
			own.Exec("INSERT INTO t VALUES(1)")
			waitValues(t, replica, "0,1")
		})
	}

	inParallel(t, "after a failover", func(t *testing.T) {
		cluster, written, read := start(t, "lease_ttl=5s")
		standby := openTenants(startPython(t, cluster.Node("b")), 0, last, countRows)
		waitQuiet(t, standby[0].node)

		// The leader dies with a batch in the log that its lease never counted.
		written[3].node.Proxy.Add(s3test.Match{Method: "PUT", Key: "leader.json"}, s3test.Refuse())
		written[3].Exec("INSERT INTO t VALUES(1);" + flush)
		written[3].endBy("os._exit(0)")
		waitValues(t, read[3], "0,1")
		waitValues(t, standby[3], "0,1")

		waitQuiet(t, read[7].node)
		harness.Eventually(t, func() error { return standby[7].TryExec("INSERT INTO t VALUES(2)") })
		waitValues(t, read[7], "0,2")
	})
}
