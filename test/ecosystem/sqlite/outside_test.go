package sqlite

import (
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// walrust restarts a long WAL by keeping the read marks from the application for a moment.
// That rests on how the application's own SQLite waits for one.
func TestAWriterWithoutTheShimIsPausedWithNoError(t *testing.T) {
	const (
		commits = 2500 // about 100 MB of WAL
		commit  = "BEGIN; SELECT n FROM t WHERE 0; UPDATE t SET n = n + 1, body = printf('%.*c', 36000, char(97 + n % 26)); COMMIT;"
	)
	for _, b := range []build{oldest, newest, blocking} {
		t.Run(b.name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := b.node(t, cluster, "a")
			app, err := node.StartPlainShell().TryOpenURI("app.db", node.Path("app.db"))
			require.OK(t, err)
			app.Exec("PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; CREATE TABLE t(n, body); INSERT INTO t VALUES (0, '')")
			sidecar := node.StartWalrust("run", "--replica", cluster.Replica, node.Path("app.db"))
			sidecar.WaitStderr("this node leads")
			app.Exec("PRAGMA busy_timeout=0; PRAGMA wal_autocheckpoint=0;" + strings.Repeat(commit, commits))
			info, err := os.Stat(node.Path("app.db-wal"))
			require.OK(t, err)
			if info.Size() >= 64<<20 {
				t.Errorf("the WAL reached %d bytes", info.Size())
			}
			require.Equal(t, "exit code", sidecar.Terminate().Code, 0)
			node.RequireImage("app.db", cluster.Restore("app.db"))
		})
	}
}
