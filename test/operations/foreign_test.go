package operations

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func ltxName(first, last uint64) string {
	return fmt.Sprintf("%016x-%016x.ltx", first*span+1, (last+1)*span)
}

// inEachDirectory returns the keys of names in every directory of a replica.
func inEachDirectory(names ...string) (keys []string) {
	for _, dir := range []string{"", "nodes/", "epochs/", "epochs/000000000001/", "epochs/000000000002/", "probe/",
		"app.db/", "app.db/0000/", "app.db/0001/", "app.db/0002/"} {
		for _, name := range names {
			keys = append(keys, dir+name)
		}
	}
	return keys
}

func numbered(format string, count int) (keys []string) {
	for i := range count {
		keys = append(keys, fmt.Sprintf(format, i))
	}
	return keys
}

// foreignObjects are objects that people and other programs leave under a replica's prefix.
var foreignObjects = []struct {
	content string
	keys    []string
}{
	// Folder markers.
	{"", inEachDirectory("", "folder/", "folder_$folder$")},
	{"", []string{"app.db_$folder$", "app.db/0000_$folder$", "app.db/0003/", "epochs/000000000001_$folder$", "epochs/000000000098/"}},
	// Files of people and their tools.
	{"\x00\x05text", inEachDirectory(".DS_Store", "README", "Thumbs.db", "._b.json", "a b+c%é.txt", "old/notes.json", ".upload.tmp", ".notes.1.tmp")},
	{`{"name": "site", "format": "esm"}`, inEachDirectory("package.json")},
	{`[1, 2]`, inEachDirectory("list.json")},
	// Names that nearly parse.
	{"text", inEachDirectory("x.ltx", "x.ltx.bak", ltxName(1, 1)+".bak", ltxName(900, 900)+".bak", strings.ToUpper(ltxName(900, 900)), ltxName(900, 900)[1:])},
	{"text", []string{"epochs/2024", "epochs/7.json", "epochs/000000000099", "epochs/000000000099.json.bak", "epochs/0000000000099.json",
		"epochs/000000000001/notes.json", "epochs/000000000001/app.db.json.bak", "nodes/b.json.bak", "leader.json.bak", "app.db/meta.json~"}},
	// LTX names that do not suit their directory.
	{"text", []string{"app.db/" + ltxName(900, 900), "app.db/0000/" + ltxName(2, 900), "app.db/0000/0000000000000005-0000000000000005.ltx",
		"app.db/0000/old/" + ltxName(900, 900), "app.db/0001/" + ltxName(900, 900), "app.db/1/" + ltxName(0, 1), "app.db/00002/" + ltxName(1, 2),
		"app.db/+002/" + ltxName(1, 2), "app.db/0009/" + ltxName(0, 900), "app.db/2024/" + ltxName(900, 900)}},
	// A copy of a registration.
	{`{"format": 1, "instance_id": "b", "last_seen": "2999-01-01T00:00:00Z"}`, []string{"nodes/b copy.json"}},
	// Other programs' meta.json.
	{"text", []string{"photos/meta.json"}},
	{`{"title": "site"}`, []string{"site/meta.json"}},
	{`{"format": 7}`, []string{"export/meta.json"}},
	// Other replicas, further down.
	{`{"format": 1, "database_id": "other", "instance_id": "z", "epoch": 50}`, []string{"staging/leader.json", "staging/epochs/000000000050.json",
		"staging/app.db/meta.json", "staging/app.db/0000/" + ltxName(0, 0), "app.db/old/app.db/meta.json", "app.db/old/app.db/0000/" + ltxName(900, 900)}},
	// More than a page of a listing, before our batches and between them and the end.
	{"", slices.Concat(numbered("app.db/0000/!%d", 1001), numbered("app.db/0000/"+ltxName(3, 3)+".%d", 1001), numbered("dir%d/file", 40))},
}

// scatter puts foreignObjects in the replica, and returns a check that they are all still there.
func scatter(t *testing.T, c *harness.Cluster) (requireKept func()) {
	t.Helper()
	root, isDirectory := strings.CutPrefix(c.Replica, "file://")
	want := map[string]bool{}
	for _, kind := range foreignObjects {
		for _, key := range kind.keys {
			isMarker := key == "" || strings.HasSuffix(key, "/")
			if isDirectory && isMarker {
				require.OK(t, os.MkdirAll(filepath.Join(root, key), 0o755))
			} else if key != "" {
				c.Bucket.Put(key, []byte(kind.content))
				want[key] = true
			}
		}
	}
	if !isDirectory {
		return func() {
			for _, key := range c.Bucket.Keys("") {
				delete(want, key)
			}
			// The server drops the slash from the key of a marker.
			maps.DeleteFunc(want, func(key string, _ bool) bool { return strings.HasSuffix(key, "/") })
			require.Equal(t, "the objects that were deleted", fmt.Sprint(want), "map[]")
		}
	}
	for key := range want { // old enough to be swept
		require.OK(t, os.Chtimes(filepath.Join(root, key), time.Time{}, time.Now().Add(-100*time.Hour)))
	}
	for _, key := range inEachDirectory("loop") {
		path := filepath.Join(root, key)
		require.OK(t, os.Symlink("loop", path))
		require.OK(t, syscall.Mkfifo(path+".pipe", 0o644))
		require.OK(t, os.WriteFile(path+"\xff.json", nil, 0o644))
		require.OK(t, os.Mkdir(path+"\xff", 0o755))
		require.OK(t, os.WriteFile(path+"\xff/file", nil, 0o644))
		want[key] = true
	}
	return func() {
		for key := range want {
			_, err := os.Lstat(filepath.Join(root, key))
			require.OK(t, err)
		}
	}
}

func TestForeignObjectsBreakNothingAndStay(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.FakeS3, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			c := harness.NewCluster(t, backend, withAdmin, "poll_interval=250ms")
			requireKept := scatter(t, c)
			walrust := func(args ...string) string { return c.Operator.RunOK(harness.Command(t), args...) }
			const count = "SELECT count(*) FROM t"

			a := named(c, "a").StartShell().Open(db, harness.QuickFailover)
			commit(a, "CREATE TABLE t(x)")
			early := commit(a, "INSERT INTO t VALUES(1)")
			b := named(c, "b").StartShell().Open(db)
			a.Process.Kill()
			b.WaitRole(harness.Leader)
			commit(b, "INSERT INTO t VALUES(2)")
			server, _ := serveOn(t, named(c, "c"), c.Replica, db)
			adminOf(t, b).await("/topology", http.StatusOK, `"instance_id":"c"`)
			walrust("promote", "--node", "c", c.Replica)
			b.Exec("PRAGMA walrust_promote")
			txid := commit(b, "INSERT INTO t VALUES(3)")

			report := c.Report()
			require.Equal(t, "the databases", fmt.Sprint(report.Databases), fmt.Sprint([]harness.DatabaseReport{{Name: db, TXID: txid, Epoch: report.Lease.Epoch}}))
			require.Equal(t, "the number of epochs", uint64(len(report.Epochs)), report.Lease.Epoch)
			require.Equal(t, "the fences of the first epoch", fmt.Sprint(report.Epochs[0]["from_txid"]), "map[app.db:0]")
			require.Mentions(t, changesAfter(t, c, 0), "commits", `"b"`)
			walrust("doctor", c.Replica)
			walrust("log", c.URL(db))
			walrust("compact", "--retention", "1ms", "--batch-retention", "1ms", c.URL(db))
			require.Failure(t, c.Operator.Walrust("restore", "--txid", fmt.Sprint(early), "-o", "early.db", c.URL(db)), "does not go back that far")
			walrust("verify", c.URL(db))
			require.Equal(t, "rows in a restore", c.Operator.PlainSQL(c.Restore(db), count), "3")
			require.Failure(t, c.Operator.Walrust("log", c.URL("misspelt.db")), "it has: app.db\n")

			named(c, "reader").StartShell().Open(db, "vfs=walrust-remote").Require(count, "3")
			copier := named(c, "copier")
			copier.StartWalrust("follow", "--replica", c.Replica, db)
			require.Eventually(t, "follow has the rows", func() bool {
				_, err := os.Stat(copier.Path(db))
				return err == nil && copier.Run("sqlite3", db, count).Stdout == "3\n"
			})
			for _, path := range []string{"/readyz", "/status", "/metrics", "/topology", "/ui/points"} {
				server.await(path, http.StatusOK, "")
			}
			requireFeedStarts(t, c)
			require.Equal(t, "the leader's last error", b.Status().LastError, "")
			requireKept()

			for _, key := range []string{"app.db/meta.json", "epochs/000000000001.json", "epochs/000000000001/app.db.json", "nodes/gone.json"} {
				before := "{}"
				if key != "nodes/gone.json" {
					before = string(c.Bucket.Get(key))
				}
				c.Bucket.Put(key, []byte(`{"format": 1, "inst`))
				require.Failure(t, c.Operator.Walrust("status", c.Replica), key+" is damaged")
				c.Bucket.Put(key, []byte(before))
			}
		})
	}
}

// requireFeedStarts requires the Go client to find the replica's only database.
func requireFeedStarts(t *testing.T, c *harness.Cluster) {
	t.Helper()
	if !strings.HasPrefix(c.Replica, "file://") {
		return // the client takes S3 credentials from the environment, which parallel tests cannot set
	}
	feed, err := client.Open(c.Replica, client.Options{})
	require.OK(t, err)
	defer feed.Close()
	for _, err := range feed.Changes(t.Context(), 0) {
		require.OK(t, err)
		break
	}
}
