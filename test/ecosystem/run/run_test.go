// Package run puts an application that has its own SQLite, modernc.org/sqlite, under
// `walrust run`. Run `make all` and this directory's install.sh first.
package run

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	db = "app.db"
	// rowsPerTurn is enough for the writer's WAL to restart.
	rowsPerTurn = 1500
)

func start(t *testing.T, cluster *harness.Cluster, node *harness.Node) *harness.Process {
	t.Helper()
	return node.StartWalrust("run", "--replica", cluster.Replica, "--stop-timeout=60s", db,
		"--", harness.Tool(t, "modernc-writer"), db, node.Name, "receipts")
}

// receipts returns the numbers of the rows that the node's writer has committed.
func receipts(node *harness.Node) []string {
	text, _ := os.ReadFile(node.Path("receipts")) // the writer may not have started
	return strings.Fields(string(text))
}

func awaitTurn(t *testing.T, node *harness.Node) {
	t.Helper()
	before := len(receipts(node))
	require.Eventually(t, "rows from "+node.Name, func() bool { return len(receipts(node)) >= before+rowsPerTurn })
}

// digest sums up the rows of a file up to a number, with their random content.
func digest(node *harness.Node, path, last string) string {
	return node.PlainSQL(path, fmt.Sprintf("SELECT count(*), hex(sha3_query('SELECT * FROM rows WHERE id <= %[1]s')) FROM rows WHERE id <= %[1]s", last))
}

func TestModerncMovesAndFailsOver(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	a, b, operator := cluster.Node("a"), cluster.Node("b"), cluster.Operator
	first := start(t, cluster, a)
	awaitTurn(t, a)
	second := start(t, cluster, b)
	second.WaitStderr("standing by")
	require.Equal(t, "the standby's commits", len(receipts(b)), 0)

	// SIGTERM loses nothing.
	require.Equal(t, "the exit on SIGTERM", first.Terminate(), harness.Exit{})
	committed := len(receipts(a))
	awaitTurn(t, b)
	require.Equal(t, "the successor's first row", receipts(b)[0], strconv.Itoa(committed+1))
	require.Equal(t, "the first leader's rows", digest(b, db, strconv.Itoa(committed)), digest(a, db, strconv.Itoa(committed)))

	// SIGKILL loses nothing that has shipped.
	third := start(t, cluster, a)
	third.WaitStderr("standing by")
	require.Eventually(t, "the successor's rows to ship", func() bool {
		return operator.PlainSQL(cluster.Restore(db), "SELECT count(*) > 0 FROM rows WHERE writer = 'b'") == "1"
	})
	second.Kill()
	shipped := cluster.Restore(db)
	last := operator.PlainSQL(shipped, "SELECT max(id) FROM rows WHERE writer = 'b'")
	awaitTurn(t, a)
	require.Equal(t, "the shipped rows", digest(a, db, last), digest(b, db, last))

	// The killed node comes back as a standby, on the new history.
	fourth := start(t, cluster, b)
	fourth.WaitStderr("standing by")
	require.Equal(t, "the exit of a standby", fourth.Terminate(), harness.Exit{})
	require.Equal(t, "the last exit", third.Terminate(), harness.Exit{})
	restored, all := cluster.Restore(db), receipts(a)
	require.Equal(t, "the last row", operator.PlainSQL(restored, "SELECT max(id) FROM rows"), all[len(all)-1])
	require.Equal(t, "the integrity check", operator.PlainSQL(restored, "PRAGMA integrity_check"), "ok")
	require.OK(t, harness.ComparePages(a.Image(db), restored))
	last = b.PlainSQL(db, "SELECT max(id) FROM rows")
	require.Equal(t, "the rows of the node that was killed", digest(b, db, last), digest(operator, restored, last))
}
