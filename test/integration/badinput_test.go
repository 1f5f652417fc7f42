package integration

import (
	"maps"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	missingBucket      = "replica=s3://absent/prefix"
	missingBucketCause = `NoSuchBucket|bucket.*not exist`
	wrongSecret        = "AWS_SECRET_ACCESS_KEY=not-the-dummy-secret"
	wrongSecretCause   = `SignatureDoesNotMatch|credentials`
)

// requireReported requires a message that matches cause on stderr, in
// walrust_last_error() and, where the app shows it, in sqlite3_log.
func requireReported(t *testing.T, app app, cause string) {
	t.Helper()
	memory, err := app.TryOpenURI("memory", ":memory:")
	if err != nil {
		t.Fatal(err)
	}
	defer memory.Close()
	if got := memory.Text("SELECT walrust_last_error()"); !regexp.MustCompile(cause).MatchString(got) {
		t.Errorf("walrust_last_error() is %q, want a match for %q", got, cause)
	}
	line := regexp.MustCompile(`walrust: .*(` + cause + `)`)
	if got := app.Stderr(); !line.MatchString(got) {
		t.Errorf("stderr is %q, want a match for %q", got, line)
	}
	if shell, ok := app.(*harness.Shell); ok && !line.MatchString(shell.Log()) {
		t.Errorf("sqlite3_log got %q, want a match for %q", shell.Log(), line)
	}
}

// fillLog leaves app.db in the bucket, in several batches, with no node running.
func fillLog(cluster *harness.Cluster) (batches []string) {
	leader := cluster.Node("author").StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	for range 4 {
		leader.Exec("INSERT INTO t SELECT randomblob(3000) FROM " + series(10))
		leader.Sync()
	}
	leader.Process.Quit()
	return cluster.Bucket.Batches("app.db")
}

// flipBit damages the middle of an object, and returns what it held.
func flipBit(bucket *harness.Bucket, key string) (intact []byte) {
	intact = bucket.Get(key)
	damaged := []byte(string(intact))
	damaged[len(damaged)/2] ^= 1
	bucket.Put(key, damaged)
	return intact
}

func TestBadOptionFailsTheOpen(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		node := cluster.Node("a")
		app := start(node)
		for _, bad := range []struct{ option, cause string }{
			{"replica=", `replica.*missing`},
			{"replica=ftp://127.0.0.1/prefix", `scheme.*ftp`},
			{"replica=s3://", `no bucket`},
			{"replica=s3://[/prefix", `bucket name`},
			{"sync_interval=soon", `sync_interval.*soon`},
			{"durability=certain", `durability.*certain`},
			{missingBucket, missingBucketCause},
		} {
			if _, err := app.TryOpen("app.db", bad.option); err == nil {
				t.Fatalf("the open with %s succeeded", bad.option)
			}
			requireReported(t, app, bad.cause)
		}
		if size, keys := fileSize(t, node.Path("app.db")), cluster.Bucket.Keys(""); size > 0 || len(keys) > 0 {
			t.Fatalf("failed opens left a file of %d bytes and the objects %q", size, keys)
		}

		leader := app.Open("app.db")
		leader.Exec("CREATE TABLE t(x)")
		cluster.RequireIdentical(leader)
	})
}

func TestWrongCredentialsFailTheOpen(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.Versitygw)
		fillLog(cluster)
		before := cluster.Bucket.Contents("")
		node := cluster.Node("a")
		node.Env = []string{wrongSecret}

		app := start(node)
		if _, err := app.TryOpen("app.db"); err == nil {
			t.Fatal("the open succeeded")
		}
		requireReported(t, app, wrongSecretCause)
		if strings.Contains(app.Stderr(), "not-the-dummy-secret") {
			t.Error("the secret key is in the message")
		}
		if fileSize(t, node.Path("app.db")) > 0 || !maps.Equal(before, cluster.Bucket.Contents("")) {
			t.Error("the failed open wrote something")
		}
	})
}

func TestUnusableBucketLeavesALocalFileReadable(t *testing.T) {
	t.Parallel()
	for name, bad := range map[string]struct {
		options, env []string
		cause        string
	}{
		"missing bucket":    {options: []string{missingBucket}, cause: missingBucketCause},
		"wrong credentials": {env: []string{wrongSecret}, cause: wrongSecretCause},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			withEachApp(t, func(t *testing.T, start, _ startApp) {
				node := harness.NewCluster(t, harness.Versitygw).Node("a", bad.options...)
				node.Env = bad.env
				node.PlainSQL(node.Path("app.db"), "CREATE TABLE t(x); INSERT INTO t VALUES('local')")

				app := start(node)
				conn := app.Open("app.db")
				if got := conn.Status().LastError; !regexp.MustCompile(bad.cause).MatchString(got) {
					t.Errorf("last_error is %q, want a match for %q", got, bad.cause)
				}
				requireReported(t, app, bad.cause)
				conn.RequireCode("DELETE FROM t", harness.ReadOnly)
				conn.Require("SELECT x FROM t", "local")
			})
		})
	}
}

func TestFileThatIsNoDatabaseIsLeftAlone(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		fillLog(cluster)
		before := cluster.Bucket.Contents("app.db/")
		node := cluster.Node("a")
		app := start(node)

		// The first name has a log that could replace the file, and the second has none.
		for name, content := range map[string]string{"app.db": strings.Repeat("a shopping list\n", 1000), "note.txt": "short"} {
			writeFile(t, node.Path(name), content)
			if _, err := app.TryOpen(name); err == nil {
				t.Fatalf("opening %s succeeded", name)
			}
			requireReported(t, app, regexp.QuoteMeta(name)+`.*not an? .*database`)
			if readFile(t, node.Path(name)) != content {
				t.Errorf("%s was overwritten", name)
			}
		}
		if !maps.Equal(before, cluster.Bucket.Contents("app.db/")) || len(cluster.Bucket.Keys("note.txt/")) > 0 {
			t.Error("a failed open wrote to the log")
		}
	})
}

func TestDamagedLogFailsTheOpen(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, _ startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		key := fillLog(cluster)[2]
		intact := flipBit(cluster.Bucket, key)
		before := cluster.Bucket.Contents("app.db/")
		node := cluster.Node("a")

		app := start(node)
		if _, err := app.TryOpen("app.db"); err == nil {
			t.Fatal("the open succeeded")
		}
		requireReported(t, app, path.Base(key))
		if fileSize(t, node.Path("app.db")) > 0 || !maps.Equal(before, cluster.Bucket.Contents("app.db/")) {
			t.Fatal("the failed open wrote something")
		}

		cluster.Bucket.Put(key, intact)
		app.Open("app.db").Require("SELECT count(*) FROM t", "40")
	})
}

func TestRunningFollowerNeverAppliesADamagedBatch(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
		leader := startOther(cluster.Node("a")).Open("app.db")
		leader.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
		leader.Sync()
		app := start(cluster.Node("b"))
		follower := app.Open("app.db")

		follower.Process.Pause()
		// A poll that is already on its way must not fetch the batch while it is intact.
		cutOff := follower.Node.Proxy.Partition()
		leader.Exec("INSERT INTO t SELECT randomblob(3000) FROM " + series(20))
		leader.Sync()
		batches := cluster.Bucket.Batches("app.db")
		key := batches[len(batches)-1]
		intact := flipBit(cluster.Bucket, key)
		cutOff.Remove()
		follower.Process.Resume()

		follower.WaitStatus("an error that names "+key, func(s harness.Status) bool { return strings.Contains(s.LastError, path.Base(key)) })
		follower.Process.WaitStderr(path.Base(key))
		requireReported(t, app, path.Base(key))
		follower.Require("SELECT count(*) FROM t", "1")
		follower.Require("PRAGMA integrity_check", "ok")

		cluster.Bucket.Put(key, intact)
		cluster.RequireIdentical(leader, follower)
	})
}
