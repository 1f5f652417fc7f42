package integration

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// The shell's SQLite writes a frame's header before its page, and the Go host's writes it after.
func TestCommitIsInTheWALWhenItReturns(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
		node := cluster.Node("a")
		leader := start(node).Open("app.db")
		leader.Exec("PRAGMA synchronous=NORMAL; CREATE TABLE t(x)")
		total := 0
		// A commit of one frame, of a few, and of more than the shim holds at once.
		for _, rows := range []int{1, 1, 3, 100} {
			leader.Exec("INSERT INTO t SELECT randomblob(1000) FROM " + series(rows))
			total += rows
			require.Equal(t, "rows that SQLite recovers", node.PlainSQL(node.Image("app.db"), "SELECT count(*) FROM t"), fmt.Sprint(total))
		}
		requireReplicated(t, cluster, leader)
	})
}
