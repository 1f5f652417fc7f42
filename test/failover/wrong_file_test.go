package failover

import (
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestEarlierStateOfTheDatabaseNeverRewindsTheLog(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"empty", "old-copy", "restored", "old-copy-over-the-leaders", "old-disk"} {
		for _, lease := range []string{"held", "free"} {
			if file == "old-copy-over-the-leaders" && lease == "held" {
				continue
			}
			t.Run(file+"/lease-"+lease, func(t *testing.T) {
				t.Parallel()
				c := newCluster(t, "durability=bucket")
				leader := addNode(c, "a").StartShell().Open(db)
				initTable(t, leader)
				node, old := addNode(c, "b"), leader.Node.Image(db)
				switch file {
				case "empty":
					require.OK(t, os.WriteFile(node.Path(db), nil, 0o644))
				case "old-copy":
					require.OK(t, harness.CopyFile(old, node.Path(db)))
				case "restored":
					node.RunOK(harness.Command(t), "restore", "-o", db, c.URL(db))
				case "old-disk":
					require.OK(t, os.CopyFS(node.Dir, os.DirFS(leader.Node.Dir)))
				}
				leader.Exec(insert("newer"))
				if lease == "free" {
					leader.Process.Quit()
				}
				if file == "old-copy-over-the-leaders" {
					node = leader.Node
					require.OK(t, harness.CopyFile(old, node.Path(db)))
				}

				conn := node.StartShell().Open(db)
				conn.Require(listRows, "first newer")
				if lease == "free" {
					leader = conn
				}
				write(t, leader, insert("afterwards"))
				c.RequireIdentical(leader, conn)
				conn.Require(listRows, "first newer afterwards")
			})
		}
	}
}

// With its WAL gone too, the file looks like one that SQLite changed without the shim.
func TestOldBackupOverAStoppedLeadersFileIsNotShipped(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "durability=bucket")
	node := addNode(c, "a")
	leader := node.StartShell().Open(db)
	initTable(t, leader)
	node.PlainSQL(db, ".backup backup.db")
	leader.Exec(insertPadded("newer", 20000))
	leader.Process.Quit()
	require.OK(t, harness.CopyFile(node.Path("backup.db"), node.Path(db)))
	require.OK(t, os.RemoveAll(node.Path(db+"-wal")))

	leader = node.StartShell().Open(db)
	write(t, leader, insert("afterwards"))
	c.RequireIdentical(leader)
	leader.Require(listRows, "first newer afterwards")
}

// The node has sealed no batch of its own, so all that it knows of the file comes from the log.
func TestOldBackupIsNotShippedByALeaderThatHasWrittenNothing(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"missing", "restored"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "durability=bucket")
			first := addNode(c, "a").StartShell().Open(db)
			initTable(t, first)
			first.Node.PlainSQL(db, ".backup backup.db")
			first.Exec(insertPadded("newer", 20000))
			first.Process.Quit()

			node := addNode(c, "b")
			if file == "restored" {
				node.RunOK(harness.Command(t), "restore", "-o", db, c.URL(db))
			}
			leader := node.StartShell().Open(db)
			leader.Require("PRAGMA walrust_role", "leader")
			leader.Process.Quit()
			require.OK(t, harness.CopyFile(first.Node.Path("backup.db"), node.Path(db)))
			require.OK(t, os.RemoveAll(node.Path(db+"-wal")))

			leader = node.StartShell().Open(db)
			write(t, leader, insert("afterwards"))
			c.RequireIdentical(leader)
			leader.Require(listRows, "first newer afterwards")
		})
	}
}

func TestUnrelatedFileIsRefusedAndNothingChanges(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"plain", "from-another-log", "restored-and-edited"} {
		for _, lease := range []string{"held", "free"} {
			t.Run(file+"/lease-"+lease, func(t *testing.T) {
				t.Parallel()
				c := newCluster(t)
				leader := addNode(c, "a").StartShell().Open(db)
				initTable(t, leader)
				node := addNode(c, "b")
				script := createTable + "; " + insert("stranger")
				if file == "restored-and-edited" {
					node.RunOK(harness.Command(t), "restore", "-o", db, c.URL(db))
				}
				if file == "from-another-log" {
					elsewhere := node.StartShell().Open(db, "replica="+c.Replica+"-other")
					elsewhere.Exec(script)
					elsewhere.Process.Quit()
				} else {
					node.PlainSQL(db, script)
				}
				if lease == "free" {
					leader.Process.Quit()
				}
				image, log, holder := node.Image(db), c.Bucket.Contents(db+"/"), c.Bucket.Lease()

				shell := node.StartShell()
				if _, err := shell.TryOpen(db); err == nil {
					t.Fatal("the open succeeded")
				}
				require.Mentions(t, shell.Stderr(), "different databases", "move the file away")
				node.RequireImage(db, image)
				require.Equal(t, "the lease", c.Bucket.Lease(), holder)
				if !maps.Equal(log, c.Bucket.Contents(db+"/")) {
					t.Error("the log has changed")
				}

				require.OK(t, os.Rename(node.Path(db), node.Path("moved.db")))
				shell.Open(db).Require(listRows, "first")
			})
		}
	}
}

func emptyBucket(c *harness.Cluster) {
	for _, key := range c.Bucket.Keys("") {
		c.Bucket.Delete(key)
	}
}

func TestEmptiedBucketStopsWritesAndHarmsNoFile(t *testing.T) {
	t.Parallel()
	for _, wayOut := range []string{"put-the-objects-back", "start-a-new-log"} {
		t.Run(wayOut, func(t *testing.T) {
			t.Parallel()
			p := newPair(t)
			p.claimBlock.Remove()
			objects := p.Bucket.Contents(db + "/")
			// The partitions make the loss one event, as the nodes see it.
			p.a.Node.Proxy.Partition()
			p.b.Node.Proxy.Partition()
			waitError(p.b.Conn, "")
			emptyBucket(p.Cluster)
			for _, m := range []instance{p.a, p.b} {
				m.Node.Proxy.Heal()
				require.Mentions(t, waitError(m.Conn, "is gone").LastError, "put the objects back", "remove identity.json")
				m.RequireCode(insert("refused"), harness.ReadOnly)
				m.Require(listRows, "first")
			}
			require.Equal(t, "batches", len(p.Bucket.Batches(db)), 0)

			p.b.Process.Quit()
			a := p.a
			if wayOut == "start-a-new-log" {
				a.Process.Quit()
				require.OK(t, os.Remove(a.Node.Path(sideDir+"/identity.json")))
				a = start(a.Node)
			} else {
				for _, key := range slices.Sorted(maps.Keys(objects)) {
					p.Bucket.Put(key, []byte(objects[key]))
				}
			}
			write(t, a.Conn, insert("afterwards"))
			p.RequireIdentical(a.Conn)
			a.Require(listRows, "first afterwards")
		})
	}
}

func TestNewLogInAnEmptiedBucketDoesNotReplaceAnOldFile(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	a.Exec(insert("precious"))
	a.Sync()
	outage := a.Node.Proxy.Partition()
	waitHits(t, outage, 1)
	emptyBucket(c)
	newcomer := addNode(c, "b").StartShell().Open(db)
	initTable(t, newcomer)

	outage.Remove()
	waitError(a.Conn, "different databases")
	a.RequireCode(insert("refused"), harness.ReadOnly)
	a.Require(listRows, "first precious")
	require.Equal(t, "rows in the log", loggedRows(c), "first")
}

func TestCloneOfALiveLeadersDiskFollows(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	a.Exec(insert("on-both"))
	node := c.Node("clone", "node=a")
	require.OK(t, os.CopyFS(node.Dir, os.DirFS(a.Node.Dir)))
	lease := c.Bucket.Lease()

	clone := start(node)
	waitLeaseReads(t, node, 3)
	clone.RequireCode(insert("refused"), harness.ReadOnly)
	a.Exec(insert("original"))
	requireConverged(c, a.Conn, clone.Conn)
	clone.Require(listRows, "first on-both original")
	clone.Process.Quit()
	require.Equal(t, "the clone's writes of the log", node.Proxy.Count("PUT", db+"/"), 0)
	require.Equal(t, "the clone's writes of the lease", node.Proxy.Count("PUT", "leader.json"), 0)
	require.Equal(t, "the lease", c.Bucket.Lease(), lease)
}
