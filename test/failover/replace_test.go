package failover

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const adopt = "on_replace=adopt"

// leaderWithBackup returns a leader that has shipped "first" and "bad", and made backup.db between them.
func leaderWithBackup(t *testing.T, c *harness.Cluster, backup string, options ...string) *harness.Conn {
	t.Helper()
	leader := addNode(c, "a", options...).StartShell().Open(db)
	initTable(t, leader)
	switch backup {
	case "vacuum-into":
		leader.Node.PlainSQL(db, "VACUUM INTO 'backup.db'")
	case "backup-api":
		leader.Node.PlainSQL(db, ".backup backup.db")
	case "restored":
		leader.Node.RunOK(harness.Command(t), "restore", "-o", "backup.db", c.URL(db))
	}
	leader.Exec(insertPadded("bad", 20000))
	leader.Sync()
	return leader
}

func swapIn(t *testing.T, node *harness.Node, how string) {
	t.Helper()
	if how == "rename" {
		require.OK(t, os.Rename(node.Path("backup.db"), node.Path(db)))
	} else {
		require.OK(t, os.WriteFile(node.Path(db), []byte(readFile(t, node.Path("backup.db"))), 0o644))
	}
}

func TestSwappedFileIsAdoptedAsTheNextCommit(t *testing.T) {
	t.Parallel()
	for _, story := range []string{
		"vacuum-into stop rename", "backup-api stop copy", "restored stop rename", "restored stop-and-remove-wal copy",
		"vacuum-into kill copy", "backup-api kill rename", "backup-api kill copy", "backup-api kill-and-remove-wal rename",
		"vacuum-into close rename", "backup-api close copy",
	} {
		t.Run(story, func(t *testing.T) {
			t.Parallel()
			words := strings.Fields(story)
			backup, end, how := words[0], words[1], words[2]
			c := newCluster(t)
			leader := leaderWithBackup(t, c, backup, adopt, "role=solo")
			node, before := leader.Node, leader.Sync()
			follower := addNode(c, "b", "role=follower").StartShell().Open(db)
			follower.Require(listRows, "first bad")
			leader.Process.Quit()
			host := node.StartHost()
			leader = host.Open(db)
			write(t, leader, insert("worse"))
			leader.Sync()
			switch end {
			case "close":
				leader.Close()
			case "kill", "kill-and-remove-wal":
				host.Kill()
			default:
				host.Quit()
			}
			if strings.HasSuffix(end, "remove-wal") {
				require.OK(t, os.Remove(node.Path(db+"-wal")))
			}
			swapIn(t, node, how)

			if end != "close" {
				host = node.StartHost()
			}
			leader = host.Open(db)
			leader.Require(listRows, "first")
			write(t, leader, insert("afterwards"))
			c.RequireIdentical(leader, follower)
			follower.Require(listRows, "first afterwards")
			requireNothingRescued(t, follower)
			require.Equal(t, "the state before", c.Operator.PlainSQL(c.Restore(db, "--txid", fmt.Sprint(before)), listRows), "first bad")
		})
	}
}

// The backup has the main file's own first page, and the stale WAL would hide every other.
func TestStaleWALIsNotReplayedIntoABackupWithTheSameHeader(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"rename", "copy"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			leader := addNode(c, "a", adopt).StartShell().Open(db)
			node := leader.Node
			initTable(t, leader)
			leader.Process.Quit()
			require.OK(t, harness.CopyFile(node.Path(db), node.Path("backup.db")))
			leader = node.StartShell().Open(db)
			leader.Exec(insert("bad"))
			leader.Process.Quit()
			leader = node.StartShell().Open(db)
			leader.Exec(insert("worse"))
			leader.Sync()
			leader.Process.Kill()
			require.Equal(t, "whether the first pages are equal", readFile(t, node.Path(db))[:4096] == readFile(t, node.Path("backup.db"))[:4096], true)
			swapIn(t, node, how)

			leader = node.StartShell().Open(db)
			leader.Require(listRows, "first")
			c.RequireIdentical(leader)
		})
	}
}

func TestAdoptKeepsTheWALOfAVolumeThatIsPutBack(t *testing.T) {
	t.Parallel()
	for how, script := range map[string]string{
		"untouched":    "true",
		"file-and-wal": `cp app.db "$0"/a && cp app.db-wal "$0"/b && mv "$0"/a app.db && mv "$0"/b app.db-wal`,
		"in-place":     `cp -r . "$0" && cp -r "$0"/. .`,
		"anew":         `cp -r . "$0" && rm -r app.db* && cp -r "$0"/. .`,
	} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, shortLease, neverShips)
			leader := addNode(c, "a", adopt).StartShell().Open(db)
			initTable(t, leader)
			write(t, leader, insert("shipped"))
			leader.Sync()
			leader.Process.Kill()
			leader.Node.RunOK("sh", "-c", script, t.TempDir())

			leader = leader.Node.StartShell().Open(db)
			write(t, leader, insert("afterwards"))
			leader.Require(listRows, "first shipped afterwards")
			requireNothingRescued(t, leader)
		})
	}
}

// The two files have the same schema cookie, and different schemas.
func TestOpenConnectionsSeeAnAdoptedFilesSchema(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	leader := addNode(c, "a", adopt).StartShell().Open(db)
	initTable(t, leader)
	follower := addNode(c, "b", "role=follower").StartShell().Open(db)
	follower.Require(listRows, "first")
	cookie := leader.Text("PRAGMA schema_version")
	leader.Process.Quit()
	leader.Node.PlainSQL("backup.db", "CREATE TABLE t(other, id); INSERT INTO t VALUES(0, 'swapped'); PRAGMA schema_version="+cookie)
	swapIn(t, leader.Node, "rename")

	leader = leader.Node.StartShell().Open(db)
	c.RequireIdentical(leader, follower)
	follower.Require(listRows, "swapped")
}

func TestAdoptShipsNoFileThatIsBehindDamagedOrOnAFollower(t *testing.T) {
	t.Parallel()
	for _, story := range []string{"lost-wal", "lost-wal-on-a-new-disk", "main-file-alone", "old-volume", "swap-on-an-old-volume", "damaged", "another-leads"} {
		t.Run(story, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, shortLease)
			leader := leaderWithBackup(t, c, "backup-api", adopt)
			node, snapshot := leader.Node, t.TempDir()
			leader.Process.Quit()
			require.OK(t, os.CopyFS(snapshot, os.DirFS(node.Dir)))
			leader = node.StartShell().Open(db)
			write(t, leader, insertPadded("checkpointed", 20000))
			leader.Query(checkpoint)
			write(t, leader, insert("last"))
			leader.Sync()
			var other *harness.Conn
			switch story {
			case "lost-wal", "lost-wal-on-a-new-disk", "main-file-alone":
				leader.Process.Kill()
				require.OK(t, os.Remove(node.Path(db+"-wal")))
			default:
				leader.Process.Quit()
			}
			switch story {
			case "lost-wal-on-a-new-disk":
				require.OK(t, os.Rename(node.Dir, node.Dir+"-old"))
				require.OK(t, os.CopyFS(node.Dir, os.DirFS(node.Dir+"-old")))
			case "main-file-alone":
				require.OK(t, os.RemoveAll(node.Path(sideDir)))
			case "old-volume", "swap-on-an-old-volume":
				node.LoseDisk()
				require.OK(t, os.CopyFS(node.Dir, os.DirFS(snapshot)))
				if story == "swap-on-an-old-volume" {
					swapIn(t, node, "rename")
				}
			case "damaged": // the index no longer matches the table, which quick_check does not see
				content := strings.Replace(readFile(t, node.Path("backup.db")), "first", "worst", 1)
				require.OK(t, os.WriteFile(node.Path(db), []byte(content), 0o644))
			case "another-leads":
				other = addNode(c, "b", "lease_ttl=60s").StartShell().Open(db)
				swapIn(t, node, "rename")
			}

			conn := node.StartShell().Open(db)
			conn.Require(listRows, "first bad checkpointed last")
			if other != nil {
				conn.Process.WaitStderr("this node does not lead")
				requireRescued(t, conn, listRows, "first")
				other.Process.Quit()
			}
			write(t, conn, insert("afterwards"))
			conn.Sync()
			require.Equal(t, "rows in the log", loggedRows(c), "first bad checkpointed last afterwards")
		})
	}
}

func TestRescuedSwapSaysHowToMakeItTakeEffect(t *testing.T) {
	t.Parallel()
	for _, story := range []string{"vacuum-into stop", "backup-api kill", "restored stop"} {
		t.Run(story, func(t *testing.T) {
			t.Parallel()
			backup, end, _ := strings.Cut(story, " ")
			c := newCluster(t)
			leader := leaderWithBackup(t, c, backup)
			node := leader.Node
			if end == "kill" {
				leader.Process.Kill()
			} else {
				leader.Process.Quit()
			}
			saved := node.Path("saved.db")
			require.OK(t, harness.CopyFile(node.Path("backup.db"), saved))
			swapIn(t, node, "rename")

			leader = node.StartShell().Open(db)
			leader.Require(listRows, "first bad")
			require.Mentions(t, leader.Process.Stderr(), "was replaced", "on_replace=adopt", "walrust rollback")
			if backup != "restored" { // the log has that one
				saved = requireRescued(t, leader, listRows, "first")
			}

			leader.Process.Quit()
			require.OK(t, os.Rename(saved, node.Path(db)))
			leader = node.StartShell().Open(db, adopt)
			leader.Require(listRows, "first")
			c.RequireIdentical(leader)
		})
	}
}

func TestSwapWithAnotherPageSizeIsRefusedUntilItIsConverted(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	leader := leaderWithBackup(t, c, "vacuum-into", adopt)
	node := leader.Node
	leader.Process.Kill()
	node.PlainSQL("backup.db", "PRAGMA page_size=1024; VACUUM")
	content := readFile(t, node.Path("backup.db"))
	swapIn(t, node, "rename")

	shell := node.StartShell()
	if _, err := shell.TryOpen(db); err == nil {
		t.Fatal("the open succeeded")
	}
	require.Mentions(t, shell.Stderr(), "pages of 1024 bytes", "PRAGMA journal_mode=DELETE; PRAGMA page_size=4096; VACUUM")
	require.Equal(t, "whether the file is unchanged", readFile(t, node.Path(db)) == content, true)
	shell.Quit()

	node.PlainSQL(db, "PRAGMA journal_mode=DELETE; PRAGMA page_size=4096; VACUUM")
	leader = node.StartShell().Open(db)
	leader.Require(listRows, "first")
	c.RequireIdentical(leader)
}
