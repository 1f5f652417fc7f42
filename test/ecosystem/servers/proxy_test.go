package servers

import (
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// startBehindProxy starts walrust proxy and then the server. Requests go to the proxy.
func (k kind) startBehindProxy(t *testing.T, cluster *harness.Cluster, name string) *server {
	t.Helper()
	front, back := harness.ReserveAddress(t), harness.ReserveAddress(t)
	node := cluster.Node(name, harness.QuickFailover, "durability=bucket")
	node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica, "WALRUST_NODE=" + name, "WALRUST_ADDRESS=http://" + front,
		"WALRUST_DURABILITY=bucket", "WALRUST_LEASE_TTL=2s", "WALRUST_RENEW_INTERVAL=250ms",
		"WALRUST_SYNC_INTERVAL=50ms", "WALRUST_POLL_INTERVAL=50ms"}
	node.StartWalrust("proxy", "--http", front, "--target", back, "--restart-timeout", "2s", "--hang-timeout", "5s", "app.db").WaitStderr("listening on")
	s := &server{kind: k, t: t, address: back, Process: node.Start("setsid", k.install(t, node, back)...)}
	t.Cleanup(s.killAll)
	s.await("GET", func(answer) bool { return true })
	s.address = front
	return s
}

func TestTheProxyStepsDownForADeadOrFrozenServer(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{django, puma, nodeSQLite} {
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
			t.Run(k.name+" "+signal.String(), func(t *testing.T) {
				t.Parallel()
				cluster := harness.NewCluster(t, harness.FakeS3)
				a := k.startBehindProxy(t, cluster, "a")
				a.post("saved")
				k.startBehindProxy(t, cluster, "b").post("saved")
				require.Equal(t, "the first leader", cluster.Bucket.Lease().InstanceID, "a")

				require.OK(t, syscall.Kill(-a.PID(), signal))
				a.await("GET", func(got answer) bool { return got.count == 2 })
				require.Eventually(t, "b leads", func() bool { return cluster.Bucket.Lease().InstanceID == "b" })
				a.post("saved")
				requireRestored(t, cluster, 3)
			})
		}
	}
}
