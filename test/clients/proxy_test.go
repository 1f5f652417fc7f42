package clients

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// follow starts a second node, and returns when it could take over.
func follow(t *testing.T, cluster *harness.Cluster) *site {
	b := newSite(t, cluster, "b").startProxy().startApplication(listens)
	b.awaitCandidate(true)
	return b
}

// startInOrder starts a leader. Its first process runs the lease.
func (s *site) startInOrder(proxyFirst bool, flags ...string) *site {
	if proxyFirst {
		s.startProxy(flags...).startApplication(migrates)
	} else {
		s.startApplication(migrates).startProxy(flags...)
	}
	s.expect("POST", "/create", "200 ")
	return s
}

func TestAProxyStepsDownWhileItsApplicationIsDead(t *testing.T) {
	t.Parallel()
	for _, proxyFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("proxyFirst=", proxyFirst), func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.Directory)
			a := newSite(t, cluster, "a", "sync_interval=1h").startInOrder(proxyFirst, "--restart-timeout", "1s")
			b := follow(t, cluster)
			a.expect("POST", "/", "200 1 on a")
			watcher := a.node.StartShell().Open("app.db")
			a.expect("GET", "/", "200 1 on a") // so that the shell is not taken for a starting application

			a.application.Kill()
			a.expect("POST", "/", "200 2 on b") // the step down has shipped the first
			a.expect("GET", "/", "200 2 on b")
			a.awaitCandidate(false)
			require.Mentions(t, watcher.Status().LastError, "application does not answer")
			require.Error(t, watcher.TryExec("PRAGMA walrust_promote"), "application does not answer")
			require.Failure(t, cluster.Operator.Walrust("promote", "--node", "a", cluster.Replica), "application does not answer")

			a.startApplication(listens).awaitCandidate(true)
			require.Equal(t, "last_error", watcher.Status().LastError, "")
			cluster.Operator.RunOK(harness.Command(t), "promote", "--node", "a", cluster.Replica)
			b.expect("POST", "/", "200 3 on a")
		})
	}
}

func TestAProxyStepsDownWhileItsApplicationIsFrozen(t *testing.T) {
	t.Parallel()
	for _, proxyFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("proxyFirst=", proxyFirst), func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.Directory)
			a := newSite(t, cluster, "a").startInOrder(proxyFirst, "--hang-timeout", "3s")
			follow(t, cluster)
			a.expect("POST", "/begin", "200 ") // the application freezes with SQLite's write lock
			a.application.Pause()
			a.expect("GET", "/", "200 0 on b")
			a.expect("POST", "/", "200 1 on b")
			a.application.Resume()
			a.proxy.WaitStderr("answers again")
			a.awaitCandidate(true)
		})
	}
}

// When a third process leaves, the proxy may get the lease to run and the application the database.
func TestAProxyGivesWayWhenTheProcessThatShipsIsFrozen(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := newSite(t, cluster, "a")
	third := a.node.StartShell()
	third.Open("other.db")
	a.startInOrder(false, "--hang-timeout", "3s")
	follow(t, cluster)
	a.application.Pause()
	third.Kill()
	a.expect("GET", "/", "200 0 on b")
	a.application.Kill()
	a.awaitCandidate(false) // the proxy runs the lease again
}

func TestTheOnlyNodeLeadsForAnApplicationThatMigrates(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := newSite(t, cluster, "a", "lease_ttl=1h").startProxy("--restart-timeout", "1s")
	a.proxy.WaitStderr("is down")
	require.Equal(t, "the leases before the application has started", len(cluster.Bucket.Keys("leader.json")), 0)
	a.startApplication(migrates).expect("POST", "/create", "200 ")
	a.application.Kill()
	require.Eventually(t, "the lease is released", cluster.Bucket.LeaseReleased)
	a.startApplication(migrates).expect("POST", "/", "200 1 on a")
}

func TestAnApplicationThatNeverListensGivesWay(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := newSite(t, cluster, "a").startProxy("--start-timeout", "2s").startApplication(neverListens)
	newSite(t, cluster, "b").startProxy().startApplication(listens)
	a.expect("POST", "/create", "200 ")
	a.expect("POST", "/", "200 1 on b")
}

func TestAProxyKeepsTheLeaseThroughARestartAndAPause(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := newSite(t, cluster, "a", "lease_ttl=1m").startInOrder(true, "--restart-timeout", "1m", "--hang-timeout", "1m")
	b := follow(t, cluster)
	a.application.Kill()
	written := make(chan string)
	post := func() {
		got, err := b.try("POST", "/", "")
		written <- fmt.Sprint(got, " ", err)
	}
	go post()
	a.proxy.WaitStderr("connection refused")
	a.startApplication(migrates)
	require.Equal(t, "a write during the restart", <-written, "200 1 on a <nil>")

	a.application.Pause()
	go post()
	serial := leaseSerial(t, cluster)
	require.Eventually(t, "the lease is renewed for 2 s", func() bool { return leaseSerial(t, cluster) >= serial+8 })
	a.application.Resume()
	require.Equal(t, "a write during the pause", <-written, "200 2 on a <nil>")
	require.Equal(t, "the epoch", cluster.Bucket.Lease().Epoch, 1)
}

func TestASoloProxyLeadsWithNoApplication(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := newSite(t, cluster, "a", "role=solo").startProxy()
	require.Equal(t, "the holder", cluster.Bucket.Lease().InstanceID, "a")
	a.startApplication(migrates).expect("POST", "/create", "200 ")
}

// leaseSerial counts the writes of the lease.
func leaseSerial(t *testing.T, cluster *harness.Cluster) uint64 {
	var lease struct{ Serial uint64 }
	require.OK(t, json.Unmarshal(cluster.Bucket.Get("leader.json"), &lease))
	return lease.Serial
}
