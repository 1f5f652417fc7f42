package harness_test

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// These tests use plain SQLite alone. They show that the harness notices what
// the tests of walrust count on it to notice.

func openPlain(t *testing.T, node *harness.Node) *harness.Conn {
	t.Helper()
	conn, err := node.StartPlainShell().TryOpenURI("app.db", node.Path("app.db"))
	if err != nil {
		t.Fatal(err)
	}
	return conn
}

func TestImageIncludesTheWALAndComparisonSeesOneByte(t *testing.T) {
	node := harness.NewCluster(t, harness.FakeS3).Node("a")
	conn := openPlain(t, node)
	conn.Exec("PRAGMA journal_mode=WAL; CREATE TABLE t(x); INSERT INTO t VALUES('a')")
	before := node.Image("app.db")
	conn.Exec("UPDATE t SET x='b'")
	after := node.Image("app.db")

	if err := harness.ComparePages(before, after); err == nil || !strings.Contains(err.Error(), "page 2") {
		t.Errorf("comparing across an update gave %v, want a difference in page 2", err)
	}
	conn.Close()
	if err := harness.ComparePages(after, conn.Path()); err != nil {
		t.Errorf("the image differs from the checkpointed file: %v", err)
	}
	if err := os.Truncate(after, 4096); err != nil {
		t.Fatal(err)
	}
	if harness.ComparePages(after, conn.Path()) == nil {
		t.Error("a file equals its own first page")
	}
}

func TestShellReportsRowsAndErrors(t *testing.T) {
	conn := openPlain(t, harness.NewCluster(t, harness.FakeS3).Node("a"))
	conn.Exec("CREATE TABLE t(x UNIQUE, y); INSERT INTO t VALUES(1, NULL), (2, 'two')")
	conn.RequireCode("INSERT INTO t VALUES(1, 0);\nDELETE FROM t", harness.Constraint)
	conn.RequireCode("SELECT * FROM missing", harness.GenericError)
	conn.Require("SELECT * FROM t", "1|\n2|two")

	conn.Process.Pause()
	conn.Process.Resume()
	conn.Require("SELECT count(*) FROM t", "2")
	conn.Process.Kill()
	if err := conn.TryExec("SELECT 1"); !errors.Is(err, harness.ErrNoAnswer) {
		t.Errorf("a dead shell gave %v, want ErrNoAnswer", err)
	}
}

func TestMisbehavingProcessFailsTheRun(t *testing.T) {
	for want, body := range map[string]func(*harness.Node){
		"ended by itself": func(node *harness.Node) { _, _ = node.StartPlainShell().TryInput(".exit 2") },
		"DATA RACE":       func(node *harness.Node) { node.RunOK("sh", "-c", "echo 'WARNING: DATA RACE' >&2") },
		"status 3":        func(node *harness.Node) { node.RunOK("sh", "-c", "exit 3") },
	} {
		err := harness.Run(io.Discard, func(t harness.T) { body(harness.NewCluster(t, harness.FakeS3).Node("a")) })
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Run returned %v, want a failure that mentions %q", err, want)
		}
	}
}

func TestBucketActsAlikeOnEveryBackend(t *testing.T) {
	for _, backend := range []harness.Backend{harness.FakeS3, harness.Versitygw, harness.Directory} {
		bucket := harness.NewCluster(t, backend).Bucket
		for _, key := range []string{"db/0000/2", "db/0000/1", "db/0000/3", "db/meta.json"} {
			bucket.Put(key, []byte("body of "+key))
		}
		bucket.Delete("db/0000/3")
		if got, want := bucket.Batches("db"), []string{"db/0000/1", "db/0000/2"}; !slices.Equal(got, want) {
			t.Errorf("%s: batches are %q, want %q", backend, got, want)
		}
		if got := string(bucket.Get("db/meta.json")); got != "body of db/meta.json" {
			t.Errorf("%s: read back %q", backend, got)
		}
	}
}
