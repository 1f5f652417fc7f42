package integration

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestClosingTheLastConnectionFlushes(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
		app := start(cluster.Node("a"))
		first, last := app.Open("app.db"), app.Open("app.db")
		first.Exec("CREATE TABLE t(x)")
		first.Sync()
		first.Exec("INSERT INTO t VALUES(1)")
		first.Close()
		last.Exec("INSERT INTO t VALUES(2)")
		last.Close()
		requireRestored(t, cluster, "app.db", "SELECT x FROM t", "1\n2")

		reopened := app.Open("app.db")
		reopened.Exec("INSERT INTO t VALUES(3)")
		requireReplicated(t, cluster, reopened)
		reopened.Require("SELECT x FROM t", "1\n2\n3")
	})
}

func TestNormalExitFlushesAndAbdicates(t *testing.T) {
	t.Parallel()
	quit := func(t *testing.T, _ app, process *harness.Process) {
		if exit := process.Quit(); exit.Code != 0 {
			t.Fatalf("the leader ended with %v", exit)
		}
	}
	for _, way := range []struct {
		name  string
		start startApp
		stop  func(*testing.T, app, *harness.Process)
	}{
		{"shell at the end of its input", startShell, quit},
		{"shell calling exit with the database open", startShell, func(t *testing.T, leader app, process *harness.Process) {
			// With a status other than 0 the shell skips its own clean-up.
			_, _ = leader.(*harness.Shell).TryInput(".exit 7")
			if exit := process.Wait(); exit.Code != 7 {
				t.Fatalf("the leader ended with %v", exit)
			}
		}},
		{"Go host on its way out", startHost, quit},
		{"Go host that lives on after Shutdown", startHost, func(t *testing.T, leader app, _ *harness.Process) {
			if err := leader.(*harness.Host).TryShutdown(); err != nil {
				t.Fatal(err)
			}
		}},
	} {
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			// The lease outlasts the test, so only an abdication can free it.
			cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked, "lease_ttl=10m")
			app := way.start(cluster.Node("a"))
			leader := app.Open("app.db")
			leader.Exec("CREATE TABLE t(x)")
			leader.Sync()
			follower := cluster.Node("b").StartShell().Open("app.db")
			leader.Exec("INSERT INTO t VALUES('unshipped')")
			epoch := leader.Status().Epoch

			way.stop(t, app, leader.Process)
			requireRestored(t, cluster, "app.db", "SELECT x FROM t", "unshipped")
			if status := follower.WaitRole(harness.Leader); status.Epoch <= epoch {
				t.Errorf("epoch %d follows epoch %d", status.Epoch, epoch)
			}
			follower.Exec("INSERT INTO t VALUES('successor')")
			requireReplicated(t, cluster, follower)
			follower.Require("SELECT x FROM t", "unshipped\nsuccessor")
		})
	}
}
