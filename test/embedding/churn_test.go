package embedding

import (
	"fmt"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestConnectionForEveryRequestCausesNoElection(t *testing.T) {
	t.Parallel()
	const threads, requests = 3, 10
	for _, processes := range []int{1, threads} {
		inParallel(t, fmt.Sprint(processes, " processes"), func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			node := cluster.Node("a")
			var apps []*python
			for range processes {
				apps = append(apps, startPython(t, node))
			}
			first := apps[0].open("app.db")
			first.Exec(createTable)
			first.Close()
			claim := cluster.Bucket.Lease()
			rival := cluster.Node("b").StartShell().Open("app.db")

			var serving sync.WaitGroup
			for _, app := range apps {
				serving.Go(func() {
					if err := app.tryEval(nil, `from concurrent.futures import ThreadPoolExecutor
def request(_):
    db = connect(%s)
    db.execute("INSERT INTO t VALUES(1)")
    db.close()
with ThreadPoolExecutor(%s) as pool:
    list(pool.map(request, range(%s)))`, node.URI("app.db"), threads/processes, threads*requests/processes); err != nil {
						t.Error(err)
					}
				})
			}
			serving.Wait()

			requireLeaseKept(t, cluster, claim)
			requireReplicated(t, cluster, node, apps[0].open("app.db"), rival)
			rival.Require(countRows, fmt.Sprint(threads*requests))
			require.Equal(t, "walrust's messages", apps[0].stderr(), "")
		})
	}
}

func TestConnectionChurnLeaksNoDescriptors(t *testing.T) {
	t.Parallel()
	const rounds = 100
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	app := startPython(t, node)
	churn := func(rounds int) int {
		app.do("for _ in range(%s):\n    db = connect(%s); run(db, %s); db.close()",
			rounds, node.URI("app.db"), "CREATE TABLE IF NOT EXISTS t(x);"+countRows)
		return len(openFiles(t, app.process.Pid))
	}
	// Sockets to the store come and go, so the count is not exact.
	if before, after := churn(3), churn(rounds); after > before+rounds/10 {
		t.Fatalf("%d connections took the process from %d descriptors to %d", rounds, before, after)
	}
}
