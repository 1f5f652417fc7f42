package embedding

import (
	"context"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// In these tests the process that opens the file first is the one that runs the node.

func TestAnotherProcessTakesOverTheNode(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Process){
		"exit":    func(p *harness.Process) { p.Quit() },
		"SIGTERM": func(p *harness.Process) { p.Terminate() },
		"SIGKILL": (*harness.Process).Kill,
	} {
		for _, durability := range durabilities {
			inParallel(t, name+"/"+durability, func(t *testing.T) {
				cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability="+durability)
				node := cluster.Node("a", neverShip)
				runner, successor := node.StartShell().Open("app.db"), node.StartShell().Open("app.db")
				runner.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
				successor.Exec("INSERT INTO t VALUES(2)")
				claim := cluster.Bucket.Lease()
				rival := cluster.Node("b").StartShell().Open("app.db")

				end(runner.Process)
				ended := time.Now()
				successor.Exec("INSERT INTO t VALUES(3);" + flush)
				t.Logf("a commit was in the bucket %v after the runner ended", time.Since(ended).Round(time.Millisecond))

				requireLeaseKept(t, cluster, claim)
				requireReplicated(t, cluster, node, successor, rival)
				rival.Require(listValues, "1,2,3")
			})
		}
	}
}

func TestRunnerIsKilledAgainAndAgainUnderWrites(t *testing.T) {
	t.Parallel()
	const kills = 5
	for _, durability := range durabilities {
		inParallel(t, durability, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability="+durability)
			node := cluster.Node("a")
			runner := node.StartShell().Open("app.db")
			runner.Exec(createEntries + ";" + flush)
			claim := cluster.Bucket.Lease()
			follower := cluster.Node("b").StartShell().Open("app.db")
			workload := newWriters(t)
			victim := workload.start(runner)

			for range kills {
				successor := node.StartShell().Open("app.db")
				survivor := workload.start(successor)
				survivor.waitCommits(3)
				victim.waitCommits(3)
				victim.expectKill.Store(true)
				runner.Process.Kill()
				// Alone on the node, the successor has to take both the lease and the file.
				successor.Sync()
				requireLeaseKept(t, cluster, claim)
				runner, victim = successor, survivor
			}
			workload.stop()
			if durability != "bucket" {
				runner.Sync()
			}
			workload.requireAllIn(cluster, "app.db")
			requireReplicated(t, cluster, node, runner, follower)
		})
	}
}

// dieInWALWrite lets the kernel kill the process when its WAL reaches a size.
const dieInWALWrite = `import resource
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (%s,) * 2)`

func TestProcessDiesHalfwayThroughItsCommitFrame(t *testing.T) {
	t.Parallel()
	for _, victimRuns := range []bool{true, false} {
		for _, durability := range durabilities {
			inParallel(t, fmt.Sprintf("runner=%v/%s", victimRuns, durability), func(t *testing.T) {
				cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability="+durability)
				node := cluster.Node("a")
				if !victimRuns {
					node.StartShell().Open("app.db")
				}
				victim := startPython(t, node).open("app.db")
				successor := node.StartShell().Open("app.db")
				durableReader := node.StartShell().Open("app.db", "reads=durable")
				// The padding makes the WAL the longest of the process's files.
				victim.Exec(createTable + "; CREATE TABLE padding AS SELECT zeroblob(500000); INSERT INTO t VALUES(1);" + flush)
				claim := cluster.Bucket.Lease()

				victim.do(dieInWALWrite, fileSize(t, node.Path("app.db-wal"))+1000)
				exit := victim.endBy("run("+victim.name+", %s)", "INSERT INTO t VALUES('torn')")
				require.Equal(t, "the signal", exit.Signal, syscall.SIGXFSZ)

				durableReader.Require(listValues, "1")
				successor.Exec("INSERT INTO t VALUES(2)")
				requireReplicated(t, cluster, node, successor)
				successor.Require(listValues, "1,2")
				requireLeaseKept(t, cluster, claim)
			})
		}
	}
}

func TestRunnerDiesWithARequestInFlight(t *testing.T) {
	t.Parallel()
	for _, key := range []string{".ltx", "leader.json"} {
		for _, lands := range []string{"before", "after"} {
			inParallel(t, fmt.Sprintf("%s lands %s the takeover", key, lands), func(t *testing.T) {
				cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability=bucket")
				node := cluster.Node("a")
				runner, successor := node.StartShell().Open("app.db"), node.StartShell().Open("app.db")
				runner.Exec(createTable)
				claim := cluster.Bucket.Lease()

				held := node.Proxy.Add(s3test.Match{Method: "PUT", Key: key, Times: 1}, s3test.Hold())
				committed := make(chan error, 1)
				go func() { committed <- successor.TryExec("INSERT INTO t VALUES(1)") }()
				ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
				defer cancel()
				require.OK(t, held.Wait(ctx, 1))
				if lands == "before" {
					runner.Process.Pause()
					held.Remove()
				}
				runner.Process.Kill()
				require.OK(t, <-committed)
				requireLeaseKept(t, cluster, claim)
				if lands == "after" {
					held.Remove()
				}

				successor.Exec("INSERT INTO t VALUES(2)")
				requireRestored(t, cluster, "app.db", listValues, "1,2")
				requireReplicated(t, cluster, node, successor)
				requireLeaseKept(t, cluster, claim)
			})
		}
	}
}

func TestFollowerGoesOnWhenItsRunnerIsKilled(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "durability=bucket")
	a, b := cluster.Node("a"), cluster.Node("b")
	leader := a.StartShell().Open("app.db")
	leader.Exec(createEntries)
	runner := b.StartShell().Open("app.db")
	workload := newWriters(t)
	steady := workload.start(leader)
	for range 3 {
		successor := b.StartShell().Open("app.db")
		steady.waitCommits(3)
		runner.Process.Kill()
		steady.waitCommits(3)
		successor.WaitTXID(leader.Sync())
		runner = successor
	}
	workload.stop()
	requireReplicated(t, cluster, a, leader, runner)

	leader.Process.Quit()
	runner.WaitRole(harness.Leader)
	runner.Exec(createTable)
	workload.requireAllIn(cluster, "app.db")
}
