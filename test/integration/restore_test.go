package integration

import (
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

func requireFailure(t *testing.T, result harness.Result, mention string) {
	t.Helper()
	if result.Code <= 0 || !strings.Contains(result.Stderr, mention) {
		t.Fatalf("want a failure that mentions %q, got %v", mention, result)
	}
}

func requireOnlyFiles(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if strings.Join(names, " ") != strings.Join(want, " ") {
		t.Fatalf("the directory holds %q, want %q", names, want)
	}
}

func TestRestoreOverwritesOnlyWithForce(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	fillLog(cluster)
	node := cluster.Node("a")
	out := node.Path("out.db")
	writeFile(t, out, "precious")

	requireFailure(t, node.Walrust("restore", "-o", out, cluster.URL("app.db")), "--force")
	if got := readFile(t, out); got != "precious" {
		t.Fatalf("the file now holds %.20q", got)
	}
	node.RunOK(harness.Command(t), "restore", "--force", "-o", out, cluster.URL("app.db"))
	requireOnlyFiles(t, node.Dir, "out.db")
	if err := harness.ComparePages(out, cluster.Restore("app.db")); err != nil {
		t.Fatal(err)
	}
}

// SQLite would replay the old database's WAL over the restored file.
func TestForcedRestoreLeavesNoStaleWAL(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	fillLog(cluster)
	node := cluster.Node("a")
	plain := node.StartPlainShell()
	if _, err := plain.TryInput(".open out.db\nPRAGMA journal_mode = WAL; CREATE TABLE stale(x);"); err != nil {
		t.Fatal(err)
	}
	plain.Kill()

	node.RunOK(harness.Command(t), "restore", "--force", "-o", "out.db", cluster.URL("app.db"))
	node.RequireImage("out.db", cluster.Restore("app.db"))
}

func TestFailedRestoreLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(bucket *harness.Bucket, batches []string) (mention string){
		"flipped bit": func(bucket *harness.Bucket, batches []string) string {
			flipBit(bucket, batches[2])
			return path.Base(batches[2])
		},
		"last batch cut short": func(bucket *harness.Bucket, batches []string) string {
			last := batches[len(batches)-1]
			data := bucket.Get(last)
			bucket.Put(last, data[:len(data)-5])
			return path.Base(last)
		},
		"batch under another's name": func(bucket *harness.Bucket, batches []string) string {
			bucket.Put(batches[2], bucket.Get(batches[1]))
			return path.Base(batches[2])
		},
		"missing batch": func(bucket *harness.Bucket, batches []string) string {
			bucket.Delete(batches[2])
			return path.Base(batches[2])
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			mention := damage(cluster.Bucket, fillLog(cluster))
			node := cluster.Node("a")

			requireFailure(t, node.Walrust("restore", "-o", "out.db", cluster.URL("app.db")), mention)
			requireOnlyFiles(t, node.Dir)

			writeFile(t, node.Path("out.db"), "precious")
			requireFailure(t, node.Walrust("restore", "--force", "-o", "out.db", cluster.URL("app.db")), mention)
			requireOnlyFiles(t, node.Dir, "out.db")
			if got := readFile(t, node.Path("out.db")); got != "precious" {
				t.Fatalf("a failed restore replaced the file with %.20q", got)
			}
		})
	}
}

func TestInterruptedRestoreLeavesNoOutput(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	batches := fillLog(cluster)
	node := cluster.Node("a")
	args := []string{"restore", "-o", "out.db", cluster.URL("app.db")}
	startStalled := func() *harness.Process {
		stalled := node.Proxy.Add(s3test.Match{Method: "GET", Key: batches[len(batches)-1]}, s3test.StallBody(1000))
		restore := node.StartWalrust(args...)
		waitHits(t, stalled, 1)
		return restore
	}

	if exit := startStalled().Terminate(); exit.Code == 0 {
		t.Fatal("a restore that was told to stop reported success")
	}
	requireOnlyFiles(t, node.Dir)
	node.Proxy.Heal()

	startStalled().Kill()
	if left, err := filepath.Glob(node.Path("out.db")); err != nil || len(left) > 0 {
		t.Fatalf("a killed restore left %q (%v)", left, err)
	}
	node.Proxy.Heal()

	node.RunOK(harness.Command(t), args...)
	if got := node.PlainSQL("out.db", "SELECT count(*) FROM t"); got != "40" {
		t.Fatalf("the next restore has %s rows, want 40", got)
	}
}

func TestRestoreOfAnUnknownDatabaseFails(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	fillLog(cluster)
	node := cluster.Node("a")
	requireFailure(t, node.Walrust("restore", "-o", "out.db", cluster.URL("misspelt.db")), "misspelt.db")
	requireFailure(t, node.Walrust("restore", "-o", "out.db", "s3://absent/prefix/app.db"), "absent")
	requireOnlyFiles(t, node.Dir)
}
