package embedding

import (
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	// exitWithoutClosing bypasses Python's own clean-up, which closes connections.
	exitWithoutClosing = "import ctypes; ctypes.CDLL(None).exit(7)"
	terminateSelf      = "os.kill(os.getpid(), signal.SIGTERM)\nwhile True: signal.pause()"
)

// startWithUnshippedCommit returns a leader whose last commit is only in its file.
func startWithUnshippedCommit(t *testing.T) (*harness.Cluster, *pyConn) {
	t.Helper()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	conn := startPython(t, cluster.Node("a", neverShip)).open("app.db")
	conn.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
	return cluster, conn
}

func TestClosingFlushesAndKeepsTheLease(t *testing.T) {
	t.Parallel()
	cluster, conn := startWithUnshippedCommit(t)
	claim := cluster.Bucket.Lease()
	requireRestored(t, cluster, "app.db", listValues, "")
	conn.Close()
	requireRestored(t, cluster, "app.db", listValues, "1")
	requireLeaseKept(t, cluster, claim)
}

func TestOrderlyEndsFlushAndAbdicate(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]struct {
		pending, code string
		want          harness.Exit
	}{
		"sys.exit":                 {"", "sys.exit(3)", harness.Exit{Code: 3}},
		"exit without closing":     {"", exitWithoutClosing, harness.Exit{Code: 7}},
		"exit in a transaction":    {"BEGIN; INSERT INTO t VALUES(2)", exitWithoutClosing, harness.Exit{Code: 7}},
		"SIGTERM":                  {"", terminateSelf, harness.DiedBy(syscall.SIGTERM)},
		"SIGTERM in a transaction": {"BEGIN; INSERT INTO t VALUES(2)", terminateSelf, harness.DiedBy(syscall.SIGTERM)},
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster, conn := startWithUnshippedCommit(t)
			conn.Exec(end.pending)
			require.Equal(t, "the end of python", conn.endBy(end.code), end.want)
			requireRestored(t, cluster, "app.db", listValues, "1")
			require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), true)
		})
	}
}

func TestNextOpenShipsWhatAnAbruptEndLeft(t *testing.T) {
	t.Parallel()
	cluster, conn := startWithUnshippedCommit(t)
	conn.endBy("os._exit(0)")
	requireRestored(t, cluster, "app.db", listValues, "")

	reopened := startPython(t, conn.node).open("app.db")
	requireRestored(t, cluster, "app.db", listValues, "1")
	requireReplicated(t, cluster, conn.node, reopened)
}

func TestExitGivesUpOnAHungBucketAndLosesNothing(t *testing.T) {
	t.Parallel()
	cluster, conn := startWithUnshippedCommit(t)
	conn.node.Proxy.Add(s3test.Match{}, s3test.Hang())
	require.Equal(t, "the end of python", conn.endBy(exitWithoutClosing), harness.Exit{Code: 7})
	require.Contains(t, "stderr", conn.stderr(), "flush")

	conn.node.Proxy.Heal()
	requireReplicated(t, cluster, conn.node, startPython(t, conn.node).open("app.db"))
	requireRestored(t, cluster, "app.db", listValues, "1")
}
