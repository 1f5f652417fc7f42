// Package libsql runs libSQL's own TypeScript and Go clients against walrust serve.
// Run `make all` and this directory's install.sh first.
//
// Each client is a program that takes a scenario and a URL, and makes its own checks:
// testdata/client.cjs and goclient. With BOOKMARKS set, it sends bookmarks back.
package libsql

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// client is the command line that runs a scenario, without the scenario.
type client []string

func (c client) args(scenario, url string) []string {
	return append(c[1:len(c):len(c)], scenario, url)
}

func (c client) run(on *harness.Node, scenario, url string) { on.RunOK(c[0], c.args(scenario, url)...) }

// installed returns the path of something that install.sh has put in .tools.
func installed(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("../../../.tools", name))
	require.OK(t, err)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("run `make ecosystem-setup` first: %v", err)
	}
	return path
}

func TestTypeScriptClient(t *testing.T) {
	t.Parallel()
	script, err := filepath.Abs("testdata/client.cjs")
	require.OK(t, err)
	testClient(t, client{"env", "NODE_PATH=" + installed(t, "libsql-client/node_modules"), "node", script})
}

func TestGoClient(t *testing.T) {
	t.Parallel()
	testClient(t, client{installed(t, "libsql-goclient")})
}

func testClient(t *testing.T, c client) {
	t.Run("features", func(t *testing.T) { testFeatures(t, c) })
	t.Run("failover and restore", func(t *testing.T) { testFailoverAndRestore(t, c) })
}

func testFeatures(t *testing.T, c client) {
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster, "app.db", "second.db", "third.db")
	app := cluster.Node("app")
	c.run(app, "unsupported", a.url.String())
	// One node shows a client its own writes with no bookmark.
	c.run(app, "features", a.url.String()+"/db/second.db/")
	c.run(app, "features", b.url.String()+"/db/third.db/")
	app.Env = []string{"BOOKMARKS=1"}
	c.run(app, "features", startBalancer(t, a, b).url)
}

func testFailoverAndRestore(t *testing.T, c client) {
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b := pair(t, cluster, "app.db")
	// Only the leader at first, so that the open transaction is a stream of that node.
	front := startBalancer(t, a)
	app := cluster.Node("app")
	app.Env = []string{"BOOKMARKS=1"}
	running := app.Start(c[0], c.args("failover", front.url)...)
	running.WaitStderr("a transaction is open")
	a.Kill()
	front.use(b)
	// The test forces the failover, because a lease short enough to expire could also expire too early on a loaded machine.
	cluster.Operator.RunOK(harness.Command(t), "promote", "--force", "--node", "b", cluster.Replica)
	close(front.resume)
	require.Equal(t, "the client's exit", running.Wait(), harness.Exit{})

	// The old leader rejoins, and then a new machine has only the bucket.
	a = serve(t, cluster, a.node, "app.db")
	c.run(app, "survivors", b.url.String())
	require.Eventually(t, "the old leader's catch-up", func() bool { return app.Run(c[0], c.args("survivors", a.url.String())...).Code == 0 })
	for _, s := range []*server{a, b} {
		require.Equal(t, "the exit of node "+s.node.Name, s.Terminate(), harness.Exit{})
	}
	c.run(app, "survivors", serve(t, cluster, cluster.Node("c"), "app.db").url.String())

	restored := cluster.Restore("app.db")
	require.OK(t, harness.ComparePages(restored, b.node.Image("app.db")))
	require.Equal(t, "the restored rows", app.PlainSQL(restored,
		"SELECT group_concat(body) FROM notes; SELECT group_concat(DISTINCT typeof(value)) FROM samples"), "before,after\nnull,integer,real,text,blob")
}

// server is walrust serve on one node.
type server struct {
	*harness.Process
	node *harness.Node
	url  *url.URL
}

func serve(t *testing.T, cluster *harness.Cluster, node *harness.Node, files ...string) *server {
	t.Helper()
	address := harness.ReserveAddress(t)
	flags := []string{"serve", "--replica", cluster.Replica, "--node", node.Name, "--http", address, "--token", "rw", "--read-token", "ro"}
	process := node.StartWalrust(append(flags, files...)...)
	process.WaitStderr("listening on")
	return &server{Process: process, node: node, url: &url.URL{Scheme: "http", Host: address}}
}

// pair starts a leader and a follower, and waits until the bucket has both addresses.
func pair(t *testing.T, cluster *harness.Cluster, files ...string) (leader, follower *server) {
	t.Helper()
	leader = serve(t, cluster, cluster.Node("a"), files...)
	follower = serve(t, cluster, cluster.Node("b"), files...)
	require.Eventually(t, "the follower's registration", func() bool {
		return strings.Contains(fmt.Sprint(cluster.Report().Nodes), follower.url.String())
	})
	return leader, follower
}
