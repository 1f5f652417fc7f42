package servers

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// shipOnlyAtStop leaves commits in the file, under a lease that only an abdication frees in time.
var shipOnlyAtStop = []string{"WALRUST_SYNC_INTERVAL=1h", "WALRUST_FLUSH_ON_CLOSE=off", "WALRUST_LEASE_TTL=1h"}

func inParallel(t *testing.T, name string, test func(*testing.T, *harness.Cluster)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t, harness.NewCluster(t, harness.FakeS3))
	})
}

func TestMainJob(t *testing.T) {
	t.Parallel()
	options := []string{"WALRUST_SYNC_INTERVAL=50ms", "WALRUST_LEASE_TTL=5s"}
	for _, k := range []kind{phpFPM, django, puma, nodeSQLite} {
		inParallel(t, k.name, func(t *testing.T, cluster *harness.Cluster) {
			leader := k.start(t, cluster, "a", options...)
			leader.reachEveryWorker(nil)
			leader.post("saved")
			follower := k.start(t, cluster, "b", options...)
			follower.post("refused")
			for range 9 {
				leader.post("saved")
			}
			follower.await("GET", func(a answer) bool { return a.count == 10 })
			require.Equal(t, "the epoch", cluster.Bucket.Lease().Epoch, 1)

			leader.killAll()
			first := follower.await("POST", func(a answer) bool { return a.outcome != "refused" })
			require.Equal(t, "the count after the takeover", first.count, 11)
			follower.post("saved")
			follower.stop(cluster, syscall.SIGTERM)
			requireRestored(t, cluster, 12)
		})
	}
}

func TestStopFlushesAndAbdicates(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{phpFPM, django, puma, pumaSingle, nodeSQLite} {
		for signal := range k.stops {
			inParallel(t, fmt.Sprint(k.name, " ", signal), func(t *testing.T, cluster *harness.Cluster) {
				s := k.start(t, cluster, "a", shipOnlyAtStop...)
				s.reachEveryWorker(nil)
				for range 20 {
					s.post("saved")
				}
				s.stop(cluster, signal)
				requireRestored(t, cluster, s.saved)
				for _, symptom := range []string{"SIGSEGV", "SIGKILL", "walrust: "} {
					if strings.Contains(s.Stderr(), symptom) {
						t.Errorf("the server's log has %q", symptom)
					}
				}
			})
		}
	}
}

// reload replaces every worker, with commits unshipped before and after.
func (s *server) reload(signal syscall.Signal) {
	s.t.Helper()
	old := s.reachEveryWorker(nil)
	s.post("saved")
	s.Signal(signal)
	s.reachEveryWorker(old)
	require.Eventually(s.t, "the old workers have ended", func() bool {
		for worker := range old {
			if syscall.Kill(worker, 0) == nil {
				return false
			}
		}
		return true
	})
	s.post("saved")
}

func TestReloadKeepsTheLease(t *testing.T) {
	t.Parallel()
	for signal, k := range map[syscall.Signal]kind{syscall.SIGHUP: django, syscall.SIGUSR1: puma} {
		inParallel(t, k.name, func(t *testing.T, cluster *harness.Cluster) {
			s := k.start(t, cluster, "a", shipOnlyAtStop...)
			claim := cluster.Bucket.Lease()
			rival := cluster.Node("b").StartShell().Open("app.db")
			s.reload(signal)
			require.Equal(t, "the lease", cluster.Bucket.Lease(), claim)

			s.Signal(syscall.SIGTERM)
			s.Wait()
			rival.WaitRole(harness.Leader)
			rival.Require("SELECT count(*) FROM notes", fmt.Sprint(s.saved))
		})
	}
}

// php-fpm starts new workers only when all the old ones have gone, so its reload is a stop and a start.
func TestReloadOfPHPLosesNothing(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	s := phpFPM.start(t, cluster, "a", shipOnlyAtStop...)
	s.reload(syscall.SIGUSR2)
	s.stop(cluster, syscall.SIGQUIT)
	requireRestored(t, cluster, s.saved)
}
