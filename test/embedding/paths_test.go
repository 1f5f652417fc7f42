package embedding

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// query returns the options in the node's URIs.
func query(node *harness.Node, options ...string) string {
	_, after, _ := strings.Cut(node.URI("", options...), "?")
	return after
}

func TestEveryPathToAFileReachesOneNode(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	require.OK(t, os.Mkdir(node.Path("links"), 0o755))
	require.OK(t, os.Symlink("../app.db", node.Path("links/alias.db")))
	require.OK(t, os.Symlink(node.Dir, node.Path("links/home")))
	// The link comes first, while it still dangles.
	paths := []string{"links/alias.db", node.Path("app.db"), "app.db", "./links/../app.db", "links/home/app.db",
		"//" + node.Dir + "//app.db", "//localhost" + node.Path("app.db"), "%61pp.db"}

	apps := []*python{startPython(t, node), startPython(t, node)}
	var conn *pyConn
	for _, path := range paths {
		for _, app := range apps {
			conn = app.connect("file:" + path + "?" + query(node))
			conn.Exec("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1)")
			status := conn.Status()
			require.Equal(t, "the name of "+path, status.Database, "app.db")
			require.Equal(t, "the node of "+path, status.Node, cluster.Bucket.Lease().InstanceID)
		}
	}
	for _, app := range apps {
		app.do("os.chdir('/')")
	}
	conn.Exec("INSERT INTO t VALUES(1)")
	requireReplicated(t, cluster, node, conn)
	conn.Require(countRows, fmt.Sprint(2*len(paths)+1))
	report := cluster.Report()
	require.Equal(t, "databases", len(report.Databases), 1)
	require.Equal(t, "epochs", len(report.Epochs), 1)
}

func TestAwkwardFileNamesKeepTheirKeys(t *testing.T) {
	t.Parallel()
	names := []string{"my app.db", "100%.db", "a%20b.db", "what?.db", "a#b&c=d+e.db", "données-数据.db"}
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		inParallel(t, string(backend), func(t *testing.T) {
			cluster := harness.NewCluster(t, backend)
			leader, follower := startPython(t, cluster.Node("é 50% a?")), startPython(t, cluster.Node("b"))
			for _, name := range names {
				leader.open(name, "durability=bucket").Exec(createTable + "; INSERT INTO t VALUES('" + name + "')")
				if len(cluster.Bucket.Batches(name)) == 0 {
					t.Fatalf("%q has no batches among %q", name, cluster.Bucket.Keys(""))
				}
				follower.open(name).Require(listValues, name)
				requireRestored(t, cluster, strings.NewReplacer("%", "%25", "?", "%3F").Replace(name), listValues, name)
			}
			require.Equal(t, "databases", len(cluster.Report().Databases), len(names))
		})
	}
}
