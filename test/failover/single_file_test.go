package failover

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	checkpoint = "PRAGMA wal_checkpoint(PASSIVE)"
)

// insertMany adds rows whose ids begin with prefix.
func insertMany(prefix string, rows int) string {
	return fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < %d) "+
		"INSERT INTO t SELECT '%s' || i, randomblob(100) FROM n", rows, prefix)
}

// A copy has no extended attribute, so only its rows tie it to the log.
func TestMainFileAloneOpensWithEveryShippedCommit(t *testing.T) {
	t.Parallel()
	for _, story := range []string{"mid-batch", "half-a-checkpoint", "pruned", "vacuumed", "emptied", "unshipped"} {
		t.Run(story, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, neverShips)
			old := addNode(c, "a").StartShell().Open(db)
			initTable(t, old)
			old.Exec(insertMany("a", 300))
			old.Query(checkpoint)
			node := addNode(c, "b")
			require.OK(t, harness.CopyFile(old.Path(), node.Path(db)))
			old.Exec(insertMany("b", 50) + "; UPDATE t SET pad = 1 WHERE id = 'a7'")
			old.Sync()
			switch story {
			case "half-a-checkpoint": // its header counts pages that were not yet written
				require.OK(t, os.Truncate(node.Path(db), 6*4096))
			case "vacuumed":
				old.Exec("DELETE FROM t WHERE rowid % 10 = 0; VACUUM")
			case "emptied":
				old.Exec("DELETE FROM t; VACUUM")
			}
			old.Sync()
			want := old.Text(countRows)
			if story == "unshipped" {
				old.Node.Proxy.Partition()
				old.Exec(insert("unshipped"))
				old.Query(checkpoint)
				old.Process.Kill()
				require.OK(t, harness.CopyFile(old.Path(), node.Path(db)))
			}
			if story == "pruned" || story == "vacuumed" {
				prune(t, c)
			}

			conn := node.StartShell().Open(db)
			conn.Require(countRows, want)
			conn.Require("PRAGMA integrity_check", "ok")
			require.Equal(t, "rescued files", len(conn.Status().Rescued), 1)
			if story == "unshipped" {
				requireRescued(t, conn, countRows+" WHERE id = 'unshipped'", "1")
			}
		})
	}
}

func TestMainFileOfAnotherInstallationIsRefused(t *testing.T) {
	t.Parallel()
	const seed = "INSERT INTO t VALUES('admin', 0), ('guest', 0)"
	for _, file := range []string{"whole", "half-a-checkpoint", "copied-over-ours", "restored-and-edited"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			leader := addNode(c, "a").StartShell().Open(db)
			leader.Exec(createTable + "; " + seed + "; " + insertMany("row", 100))
			leader.Sync()
			leader.Process.Quit()
			node := addNode(c, "b")
			script := createTable + "; " + seed + "; " + insertMany("row", 100)
			if file == "copied-over-ours" { // the file keeps its attribute, and nothing else in common
				require.OK(t, os.Link(leader.Path(), node.Path(db)))
				script = "CREATE TABLE other(x); INSERT INTO other VALUES(1)"
			}
			if file == "restored-and-edited" { // nearly all of its rows are in the log
				needAttributes(t)
				node.RunOK(harness.Command(t), "restore", "-o", db, c.URL(db))
				require.OK(t, os.Link(node.Path(db), node.Path("other.db")))
				script = insert("stranger")
			}
			node.PlainSQL("other.db", "PRAGMA journal_mode=WAL; "+script)
			content := readFile(t, node.Path("other.db"))
			if file == "half-a-checkpoint" {
				content = content[:len(content)-4096]
			}
			require.OK(t, os.WriteFile(node.Path(db), []byte(content), 0o644))
			log := c.Bucket.Contents("")

			shell := node.StartShell()
			if _, err := shell.TryOpen(db); err == nil {
				t.Fatal("the open succeeded")
			}
			require.Mentions(t, shell.Stderr(), "move the file away")
			require.Equal(t, "whether the file is unchanged", readFile(t, node.Path(db)) == content, true)
			after := c.Bucket.Contents("")
			maps.DeleteFunc(after, func(key, _ string) bool { return strings.HasPrefix(key, "nodes/") || strings.HasPrefix(key, "probe") })
			maps.DeleteFunc(log, func(key, _ string) bool { return strings.HasPrefix(key, "nodes/") || strings.HasPrefix(key, "probe") })
			require.Equal(t, "whether the log and the lease are unchanged", maps.Equal(log, after), true)
		})
	}
}

func needAttributes(t *testing.T) {
	t.Helper()
	if err := unix.Setxattr(t.TempDir(), "user.probe", []byte("x"), 0); err != nil {
		t.Skipf("NOT TESTED: the temporary directory has no extended attributes: %v", err)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.OK(t, err)
	return string(content)
}

// mountedNode returns a node whose shells see file as their database, by a bind mount in a
// namespace of their own. With ownDisk, all else in their directory is a new tmpfs.
func mountedNode(t *testing.T, c *harness.Cluster, name, file string, ownDisk bool) *harness.Node {
	t.Helper()
	if output, err := exec.Command("unshare", "--map-root-user", "--mount", "true").CombinedOutput(); err != nil {
		t.Skipf("NOT TESTED: this machine allows no mount namespace: %v: %s", err, output)
	}
	node := c.Node(name, shortLease, neverShips)
	mounts := fmt.Sprintf(`touch %[1]s && mount --bind %[2]s %[1]s && exec sqlite3 "$@"`, node.Path(db), file)
	if ownDisk {
		mounts = "mount -t tmpfs tmpfs " + node.Dir + " && " + mounts
	}
	node.ShellProgram = c.Operator.Path(name + ".sh")
	script := "#!/bin/sh\nexec unshare --map-root-user --mount sh -c '" + mounts + "' sh \"$@\"\n"
	// Another process writes it, since a file that this one has open for writing during a fork cannot be run.
	c.Operator.RunOK("sh", "-c", `printf %s "$1" > "$0" && chmod +x "$0"`, node.ShellProgram, script)
	return node
}

// At each checkpoint the only row has a value that no batch holds, so it is the file's attribute that ties it to the log.
func TestBindMountedFileOutlivesItsContainers(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	file := c.Operator.Path("host.db")
	require.OK(t, os.WriteFile(file, nil, 0o644))
	needAttributes(t)
	for i, end := range []string{"kill", "kill", "stop", "stop"} {
		conn := mountedNode(t, c, fmt.Sprint("container", i), file, true).StartShell().Open(db)
		conn.WaitRole(harness.Leader)
		if i == 0 {
			write(t, conn, "BEGIN; CREATE TABLE counter(n); INSERT INTO counter VALUES(0); COMMIT")
			conn.Sync()
		}
		conn.Require("SELECT n FROM counter", fmt.Sprint(2*i))
		write(t, conn, "UPDATE counter SET n = n + 1")
		conn.Query(checkpoint)
		write(t, conn, "UPDATE counter SET n = n + 1")
		conn.Sync()
		if end == "kill" {
			conn.Process.Kill()
		} else {
			conn.Process.Quit()
		}
	}
}

func TestDamagedFileThatCannotBeRenamedIsCopiedAndRebuilt(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	file := c.Operator.Path("host.db")
	require.OK(t, os.WriteFile(file, nil, 0o644))
	node := mountedNode(t, c, "a", file, false)
	conn := node.StartShell().Open(db)
	initTable(t, conn)
	conn.Process.Quit()
	damage := strings.Repeat("not a database", 1000)
	require.OK(t, os.WriteFile(file, []byte(damage), 0o644))

	conn = node.StartShell().Open(db)
	conn.Require(listRows, "first")
	require.Equal(t, "whether the damaged file is saved", readFile(t, conn.Status().Rescued[0]) == damage, true)
}
