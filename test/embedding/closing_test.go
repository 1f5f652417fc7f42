package embedding

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// endlessWait outlasts the harness's timeout, so a close that waits for a held bucket fails its test.
const endlessWait = "commit_timeout=1h"

var batchPuts = s3test.Match{Method: "PUT", Key: ".ltx"}

// request runs a script on a connection of its own.
func (p *python) request(script string, options ...string) {
	p.t.Helper()
	conn := p.open("app.db", options...)
	conn.Exec(script)
	conn.Close()
}

func TestCloseWithNothingNewDoesNotWait(t *testing.T) {
	t.Parallel()
	for _, reader := range []string{"runs the node", "is a guest"} {
		inParallel(t, "the reader "+reader, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, endlessWait)
			node := cluster.Node("a")
			reading, writing := startPython(t, node), startPython(t, node)
			first := map[bool]*python{true: reading, false: writing}[reader == "runs the node"]
			first.request(createTable)
			reading.request("INSERT INTO t VALUES(1)")

			node.Proxy.Add(batchPuts, s3test.Hold())
			writing.open("app.db").Exec("INSERT INTO t VALUES(2)")
			reading.request(countRows)
		})
	}
}

func TestOnlyOneCloseWaitsOutAnOutage(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, endlessWait, neverShip)
	node := cluster.Node("a")
	app := startPython(t, node)
	app.request(createTable)

	held := node.Proxy.Add(batchPuts, s3test.Hold())
	app.request("INSERT INTO t VALUES(1)", "commit_timeout=100ms")
	require.Contains(t, "stderr", app.stderr(), "flush: timed out")
	app.request("INSERT INTO t VALUES(2)")
	app.request(countRows)

	held.Remove()
	app.request(flush)
	app.request("INSERT INTO t VALUES(3)")
	requireRestored(t, cluster, "app.db", listValues, "1,2,3")
}

func TestOtherProcessesDoNotWaitOutTheSameOutage(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	first, second := startPython(t, node), startPython(t, node)
	first.request(createTable)
	watcher := first.open("app.db")

	node.Proxy.Add(batchPuts, s3test.Status(500))
	watcher.Exec("INSERT INTO t VALUES(1)")
	require.Eventually(t, "the batch has been failing for a while", func() bool {
		status := watcher.Status()
		return status.LastError != "" && status.LagMillis > 200
	})
	second.request("INSERT INTO t VALUES(2)", "commit_timeout=200ms")
	require.Equal(t, "the second process's messages", second.stderr(), "")
}

func TestFlushOnCloseOff(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]string{"exit": "sys.exit(0)", "SIGTERM": terminateSelf} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, endlessWait, neverShip)
			node := cluster.Node("a")
			node.Env = []string{"WALRUST_FLUSH_ON_CLOSE=off"}
			app := startPython(t, node)
			app.request(createTable + ";" + flush)

			const requests = 100
			held := node.Proxy.Add(batchPuts, s3test.Hold())
			app.do("for _ in range(%s):\n    db = connect(%s); run(db, %s); db.close()", requests, node.URI("app.db"), "INSERT INTO t VALUES(1)")
			held.Remove()
			app.endBy(end)
			requireRestored(t, cluster, "app.db", countRows, fmt.Sprint(requests))
			if batches := len(cluster.Bucket.Batches("app.db")); batches > requests/5 {
				t.Errorf("%d requests made %d batches", requests, batches)
			}
			require.Equal(t, "walrust's messages", app.stderr(), "")
		})
	}
}

func TestFlushOnCloseOffStillShipsAndLetsGoOfTheFile(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, "flush_on_close=off")
	node := cluster.Node("a")
	app := startPython(t, node)
	follower := cluster.Node("b")
	app.request(createTable + "; INSERT INTO t VALUES(1)")
	follower.StartShell().Open("app.db").WaitFor(listValues, "1")
	app.request(countRows)
	require.Eventually(t, "the process has closed the file", func() bool {
		return !slices.ContainsFunc(openFiles(t, app.process.Pid), func(path string) bool { return strings.HasSuffix(path, "/app.db") })
	})
}

func TestProcessThatKeepsReconnectingGetsAdviceOnce(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	node := cluster.Node("a")
	app := startPython(t, node)
	app.request(createTable)
	repeat := func(script string) {
		app.do("for _ in range(60):\n    db = connect(%s); run(db, %s); db.close()", node.URI("app.db"), script)
	}
	repeat(countRows)
	require.Equal(t, "the messages after reads", app.stderr(), "")
	require.Eventually(t, "the advice is given", func() bool {
		repeat("INSERT INTO t VALUES(1)")
		return app.stderr() != ""
	})
	repeat("INSERT INTO t VALUES(1)")
	require.Equal(t, "how often stderr names the option", strings.Count(app.stderr(), "flush_on_close=off"), 1)
	require.Equal(t, "the last error", app.lastError(), "")
}
