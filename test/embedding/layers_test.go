package embedding

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// startShimmed starts a shell that has loaded walrust and testdata/shim.c in the given mode.
func startShimmed(t *testing.T, node *harness.Node, mode string) *harness.Shell {
	t.Helper()
	source, err := filepath.Abs("testdata/shim.c")
	require.OK(t, err)
	shim := filepath.Join(t.TempDir(), "shim.so")
	node.RunOK("cc", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", shim, source)
	node.Env = []string{"SHIM=" + mode}
	libraries := []any{shim, harness.Library(t)}
	if mode == "above" || mode == "copying" {
		libraries = []any{harness.Library(t), shim}
	}
	shell := node.StartPlainShell()
	_, err = shell.TryInput(fmt.Sprintf(".load '%s'\n.load '%s'", libraries...))
	require.OK(t, err)
	return shell
}

func requireEmptyFile(t *testing.T, cluster *harness.Cluster, node *harness.Node) {
	t.Helper()
	info, err := os.Stat(node.Path("app.db"))
	require.OK(t, err)
	require.Equal(t, "the file's size", info.Size(), 0)
	require.Equal(t, "batches in the bucket", len(cluster.Bucket.Batches("app.db")), 0)
}

func TestReplicatesThroughAShimThatChangesNothing(t *testing.T) {
	t.Parallel()
	for mode, vfs := range map[string]string{"plain": "walrust", "keyed": "walrust", "above": "above"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3, "sync_interval=1h")
			node := cluster.Node("a", "vfs="+vfs, "durability=bucket")
			shell := startShimmed(t, node, mode)
			leader := shell.Open("app.db")
			leader.Exec("CREATE TABLE t(x); INSERT INTO t SELECT randomblob(2000) FROM " + harness.Series(100))
			require.Equal(t, "rows in the bucket", node.PlainSQL(cluster.Restore("app.db"), "SELECT count(*) FROM t"), "100")
			cluster.RequireIdentical(leader, cluster.Node("b").StartShell().Open("app.db"))

			node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Hold())
			shell.Open("app.db", "commit_timeout=100ms").RequireCode("DELETE FROM t", harness.IOErr)
		})
	}
}

func TestRefusesAFileThatTheShimBelowEncrypts(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	shell := startShimmed(t, node, "keyed")
	conn := shell.Open("app.db")
	conn.RequireCode("PRAGMA key='secret'; CREATE TABLE t(x)", harness.CantOpen)
	require.Mentions(t, shell.Stderr(), "shim that encrypts", "nothing was committed")
	conn.Close()
	requireEmptyFile(t, cluster, node)

	conn = shell.Open("app.db")
	conn.Exec("CREATE TABLE t(x)")
	cluster.RequireIdentical(conn)
}

func TestRefusesToOpenOverTheChecksumShim(t *testing.T) {
	t.Parallel()
	shell := startShimmed(t, harness.NewCluster(t, harness.FakeS3).Node("a"), "cksmvfs")
	if _, err := shell.TryOpen("app.db"); err == nil {
		t.Fatal("the open succeeded")
	}
	require.Mentions(t, shell.Stderr(), "cksmvfs", "load walrust before it")
}

func TestRefusesWritesWhenTheShimAboveHidesTheWAL(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	node.PlainSQL("app.db", "CREATE TABLE t(x); INSERT INTO t VALUES(1)")
	shell := startShimmed(t, node, "copying")
	conn := shell.Open("app.db", "vfs=above")
	conn.RequireCode("INSERT INTO t VALUES(2)", harness.CantOpen)
	require.Mentions(t, shell.Stderr(), "a VFS above walrust", "vfs=walrust")
	conn.Require("SELECT x FROM t", "1")
}

// reservedDatabase makes a database whose pages end in the given eight bytes.
func reservedDatabase(t *testing.T, node *harness.Node, name, reserved string) []byte {
	t.Helper()
	node.RunOK("sqlite3", "-init", os.DevNull, name, ".filectrl reserve_bytes 8", "PRAGMA page_size=4096; CREATE TABLE t(x); INSERT INTO t VALUES(1)")
	file, err := os.ReadFile(node.Path(name))
	require.OK(t, err)
	require.Equal(t, "reserved bytes", file[20], 8)
	for end := 4096; end <= len(file); end += 4096 {
		copy(file[end-8:], reserved)
	}
	require.OK(t, os.WriteFile(node.Path(name), file, 0o644))
	return file
}

func TestReservedBytesAreReplicatedUntouched(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	reservedDatabase(t, node, "app.db", "reserved")
	shell := node.StartShell()
	leader := shell.Open("app.db")
	leader.Exec("INSERT INTO t VALUES(2)")
	cluster.RequireIdentical(leader, cluster.Node("b").StartShell().Open("app.db"))
	restored, err := os.ReadFile(cluster.Restore("app.db"))
	require.OK(t, err)
	require.Equal(t, "the ends of the pages", string(restored[4088:4096])+string(restored[8184:]), "reservedreserved")

	created := shell.Open("new.db")
	_, err = shell.TryInput(".filectrl reserve_bytes 8")
	require.OK(t, err)
	created.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
	cluster.RequireIdentical(created)
	restored, err = os.ReadFile(cluster.Restore("new.db"))
	require.OK(t, err)
	require.Equal(t, "reserved bytes", restored[20], 8)
}

func TestRefusesANewFileWhoseReservedBytesAreInUse(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	reservedDatabase(t, node, "signed.db", "checksum")
	shell := node.StartShell()
	conn := shell.Open("app.db")
	if _, err := shell.TryInput(".restore signed.db"); err == nil {
		t.Fatal("the backup succeeded")
	}
	require.Mentions(t, shell.Stderr(), "reserved bytes of its first page")
	conn.Close()
	requireEmptyFile(t, cluster, node)
}

func TestRefusesReservedBytesOverAShim(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	before := reservedDatabase(t, node, "app.db", "checksum")
	shell := startShimmed(t, node, "plain")
	if _, err := shell.TryOpen("app.db"); err == nil {
		t.Fatal("the open succeeded")
	}
	require.Mentions(t, shell.Stderr(), "reserved bytes", "shim")
	after, err := os.ReadFile(node.Path("app.db"))
	require.OK(t, err)
	require.Equal(t, "the file is unchanged", string(after) == string(before), true)
	require.Equal(t, "objects in the bucket", len(cluster.Bucket.Keys("")), 0)
}
