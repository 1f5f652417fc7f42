package embedding

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func tenant(i int) string { return fmt.Sprintf("tenant-%03d.db", i) }

func TestDatabasesComeAndGoUnderOneLease(t *testing.T) {
	t.Parallel()
	const tenants = 8
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	a, b := cluster.Node("a", neverShip), cluster.Node("b")
	apps := []*python{startPython(t, a), startPython(t, a)}
	apps[0].open("main.db").Exec(createTable + ";" + flush)
	claim := cluster.Bucket.Lease()

	for round := range 2 {
		for i := range tenants {
			conn := apps[(round+i)%2].open(tenant(i))
			conn.Exec(fmt.Sprintf("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(%d)", i))
			conn.Close()
		}
	}
	requireLeaseKept(t, cluster, claim)
	report := cluster.Report()
	require.Equal(t, "databases", len(report.Databases), tenants+1)
	require.Equal(t, "epochs", len(report.Epochs), 1)

	successor := startPython(t, b)
	successor.open("main.db").Exec("PRAGMA walrust_promote")
	for i := range tenants {
		conn := successor.open(tenant(i), "durability=bucket")
		conn.Exec("INSERT INTO t VALUES('b')")
		conn.Require(listValues, fmt.Sprintf("%[1]d,%[1]d,b", i))
		conn.Close()
	}
	for _, db := range cluster.Report().Databases {
		require.Equal(t, "the epoch at the head of "+db.Name, db.Epoch, claim.Epoch+1)
	}
	for i := range tenants {
		conn := apps[0].open(tenant(i))
		requireCode(t, "a write on the old leader", conn.TryExec("INSERT INTO t VALUES(0)"), harness.ReadOnly)
		conn.Exec(flush)
		conn.Require(listValues, fmt.Sprintf("%[1]d,%[1]d,b", i))
		requireNoErrorOrRescue(t, conn)
	}
}

func TestDatabaseLeftByAllItsProcessesReopensInTheSameEpoch(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Process){
		"exit":    func(p *harness.Process) { p.Quit() },
		"SIGKILL": (*harness.Process).Kill,
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			node := cluster.Node("a", neverShip)
			node.StartShell().Open("main.db").Exec(createTable)
			claim := cluster.Bucket.Lease()
			follower := cluster.Node("b").StartShell().Open("jobs.db")

			var bookmarks []string
			for round := range 3 {
				job := node.StartShell()
				durable := job.Open("jobs.db", "durability=bucket")
				durable.Exec("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1)")
				requireRestored(t, cluster, "jobs.db", countRows, fmt.Sprint(2*round+1))
				for _, bookmark := range bookmarks {
					durable.Exec("PRAGMA walrust_wait='" + bookmark + "'")
				}
				async := job.Open("jobs.db")
				async.Exec("INSERT INTO t VALUES(2)")
				bookmarks = append(bookmarks, async.Text("PRAGMA walrust_bookmark"))
				end(job.Process)
			}
			last := node.StartShell().Open("jobs.db")
			requireReplicated(t, cluster, node, last, follower)
			for _, bookmark := range bookmarks {
				follower.Exec("PRAGMA walrust_wait='" + bookmark + "'")
			}
			follower.Require(listValues, "1,2,1,2,1,2")
			requireLeaseKept(t, cluster, claim)
		})
	}
}

// openFiles returns what the descriptors of a process refer to.
func openFiles(t *testing.T, pid int) (targets []string) {
	t.Helper()
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	require.OK(t, err)
	for _, descriptor := range descriptors {
		if target, err := os.Readlink(descriptor); err == nil { // else it has just been closed
			targets = append(targets, target)
		}
	}
	return targets
}

func TestClosedDatabaseIsLetGoAndCanReturn(t *testing.T) {
	cluster := harness.NewCluster(t, harness.FakeS3, "lease_ttl=1h")
	node := cluster.Node("a", neverShip)
	app := startPython(t, node)
	app.open("main.db").Exec(createTable)
	claim := cluster.Bucket.Lease()
	conn := app.open("jobs.db")
	conn.Exec(createTable + "; INSERT INTO t VALUES(1)")
	conn.Close()
	// The test turns parallel only now, so that the half minute for which jobs.db stays open passes beside other tests.
	t.Parallel()

	harness.Eventually(t, func() error {
		files := openFiles(t, app.process.Pid)
		if i := slices.IndexFunc(files, func(file string) bool { return strings.Contains(file, "jobs.db") }); i >= 0 {
			return fmt.Errorf("%s is still open", files[i])
		}
		return nil
	})
	conn = app.open("jobs.db", "durability=bucket")
	conn.Exec("INSERT INTO t VALUES(2)")
	requireRestored(t, cluster, "jobs.db", listValues, "1,2")
	requireReplicated(t, cluster, node, conn)
	require.Equal(t, "the lease", cluster.Bucket.Lease(), claim)
}
