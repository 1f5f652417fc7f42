package failover

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// damage corrupts the files of a node that match a pattern.
type damage struct {
	pattern string
	corrupt func(path string) error
}

func (d damage) apply(t *testing.T, node *harness.Node) {
	t.Helper()
	paths, err := filepath.Glob(node.Path(d.pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no file matches %s: %v", d.pattern, err)
	}
	for _, path := range paths {
		require.OK(t, d.corrupt(path))
	}
}

// edit changes a file in place. It leaves directories alone.
func edit(change func([]byte) []byte) func(string) error {
	return func(path string) error {
		if info, err := os.Stat(path); err != nil || info.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		return errors.Join(err, os.WriteFile(path, change(data), 0o644))
	}
}

var halve = edit(func(b []byte) []byte { return b[:len(b)/2] })

func overwrite(from, to int) func(string) error {
	return edit(func(b []byte) []byte {
		copy(b[from:to], bytes.Repeat([]byte{0xa5}, to-from))
		return b
	})
}

const (
	sideDir = db + "-walrust"
	// marker lies in a row that only the main file holds.
	marker = "checkpointed"
)

var damages = map[string]damage{
	"side-files-deleted": {sideDir, os.RemoveAll},
	"side-files-cut":     {sideDir + "/*", halve},
	"identity-deleted":   {sideDir + "/identity.json", os.Remove},
	"state-cut":          {sideDir + "/state", edit(func(b []byte) []byte { return b[:len(bytes.TrimRight(b, "\x00"))/2] })},
	"sums-cut":           {sideDir + "/sums", halve},
	"caches-deleted":     {sideDir + "/[js]*", os.RemoveAll},
	"node-files-deleted": {".walrust", os.RemoveAll},
	"node-files-cut":     {".walrust/*/*", halve},
	"wal-deleted":        {db + "-wal", os.Remove},
	"wal-cut":            {db + "-wal", halve},
	"database-deleted":   {db, os.Remove},
	"database-emptied":   {db, edit(func([]byte) []byte { return nil })},
	"database-cut":       {db, halve},
	"header-overwritten": {db, overwrite(0, 100)},
	"page-overwritten":   {db, overwrite(4*4096, 5*4096)},
	// No integrity check can see this one.
	"value-changed": {db, edit(func(b []byte) []byte { return bytes.Replace(b, []byte(marker), []byte("CHECKPOINTED"), 1) })},
}

func TestDamagedFilesAreRebuiltFromTheLog(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"stopped-leader", "killed-leader", "killed-follower"} {
		for name, d := range damages {
			t.Run(victim+"/"+name, func(t *testing.T) {
				t.Parallel()
				c := harness.NewCluster(t, harness.Directory, "poll_interval=1s")
				leader := addNode(c, "a", shortLease).StartShell().Open(db)
				initTable(t, leader)
				write(t, leader, "CREATE TABLE cold AS SELECT '"+marker+"' AS x, randomblob(20000)")
				leader.Sync()
				leader.Exec("PRAGMA wal_checkpoint(TRUNCATE)")
				conn := leader
				if victim == "killed-follower" {
					conn = addNode(c, "b", "role=follower").StartShell().Open(db)
				}
				for _, id := range []string{"one", "two"} {
					write(t, leader, insert(id))
					leader.Sync()
					conn.Sync()
				}
				if victim == "stopped-leader" {
					conn.Process.Quit()
				} else {
					conn.Process.Kill()
				}
				d.apply(t, conn.Node)

				back := conn.Node.StartShell().Open(db)
				if conn == leader {
					leader = back
				}
				write(t, leader, insert("afterwards"))
				leader.Sync()
				back.Sync()
				back.Require(listRows, "first one two afterwards")
				back.Require("SELECT x FROM cold", marker)
				back.Require("PRAGMA integrity_check", "ok")
				back.Node.RequireImage(db, c.Restore(db))
			})
		}
	}
}

func TestUnshippedCommitsOutliveTheirSpool(t *testing.T) {
	t.Parallel()
	for name, d := range map[string]damage{
		"deleted":            {sideDir + "/spool/*", os.Remove},
		"cut":                {sideDir + "/spool/*", halve},
		"overwritten":        {sideDir + "/spool/*", overwrite(120, 140)},
		"side-files-deleted": {sideDir, os.RemoveAll},
	} {
		for _, node := range []string{"running", "killed"} {
			t.Run(name+"/"+node, func(t *testing.T) {
				t.Parallel()
				c := newCluster(t)
				a := addNode(c, "a").StartShell().Open(db)
				initTable(t, a)
				want := "first unshipped"
				if node == "killed" {
					// After a restart, the only proof that the file is ahead of the log is
					// that the head was sealed from the same WAL.
					a.Exec(insert("second"))
					a.Sync()
					want = "first second unshipped"
				}
				outage := a.Node.Proxy.Add(batchPuts, s3test.Refuse())
				a.Exec(insert("unshipped"))
				waitHits(t, outage, 1)
				if node == "killed" {
					a.Process.Kill()
				}
				d.apply(t, a.Node)
				outage.Remove()
				if node == "killed" {
					a = a.Node.StartShell().Open(db)
				}

				if name == "side-files-deleted" && node == "killed" {
					// Nothing says that this file led, so it could be a copy.
					requireRescued(t, a, listRows, want)
					want = "first second"
				}
				a.Sync()
				write(t, a, insert("afterwards"))
				c.RequireIdentical(a)
				a.Require(listRows, want+" afterwards")
			})
		}
	}
}
