package main

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
	"github.com/walrust-go/walrust/vfs"
)

// testbed is an S3 server and a node. No proxy stands between them, since it would take a core of its own.
type testbed struct {
	t       harness.T
	cluster *harness.Cluster
	node    *harness.Node
	runs    int
}

func newTestbed(t harness.T) *testbed {
	tb := &testbed{t: t, cluster: harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)}
	tb.node = tb.cluster.Node("bench")
	tb.node.Env = tb.cluster.Server().Env()
	tb.cluster.Server().Setenv(func(name, value string) { must(t, os.Setenv(name, value)) })
	return tb
}

// trial is a new database under one contender.
type trial struct {
	database
	wal     string           // the WAL's path
	sidecar *harness.Process // if the contender has one
	flush   func()           // waits until the commits are replicated, if it can be asked to
	// end closes the database, and returns the path of what can be restored.
	end func() string
}

type contender struct {
	name  string
	start func(tb *testbed, file string) trial
}

var (
	plainSQLite = contender{"plain SQLite", func(tb *testbed, file string) trial {
		path := tb.node.Path(file)
		s := open(tb.t, "file:"+path+"?mode=rwc")
		return trial{database: s, wal: path + "-wal", flush: func() {}, end: func() string {
			must(tb.t, s.db.Close())
			return path
		}}
	}}
	walrustAsync = contender{"walrust", func(tb *testbed, file string) trial {
		s := open(tb.t, tb.node.URI(file))
		return trial{database: s, wal: tb.node.Path(file) + "-wal", flush: func() { s.exec("PRAGMA walrust_sync") }, end: func() string {
			must(tb.t, s.db.Close())
			must(tb.t, vfs.Shutdown(context.Background()))
			return tb.cluster.Restore(file)
		}}
	}}
	litestreamSidecar = contender{"Litestream", startLitestream}
	liteFSMount       = contender{"LiteFS", startLiteFS}
)

func (tb *testbed) start(c contender) trial {
	tb.runs++
	return c.start(tb, tb.file())
}

// file names the database of the latest trial.
func (tb *testbed) file() string { return fmt.Sprintf("run-%d.db", tb.runs) }

// contenders leaves out LiteFS, and says so, where FUSE cannot mount.
func (tb *testbed) contenders() []contender {
	all := []contender{plainSQLite, walrustAsync, litestreamSidecar}
	_, missing := exec.LookPath("fusermount3")
	if missing != nil || syscall.Access("/dev/fuse", syscall.O_RDWR|4) != nil {
		fmt.Println("  LiteFS is left out: it needs fusermount3 and /dev/fuse")
		return all
	}
	return append(all, liteFSMount)
}

func startLitestream(tb *testbed, file string) trial {
	return attachLitestream(tb, file, plainSQLite.start(tb, file))
}

func attachLitestream(tb *testbed, file string, tr trial) trial {
	program := harness.Tool(tb.t, "bench/litestream")
	url := fmt.Sprintf("%s?endpoint=%s&region=%s", s3test.Replica("litestream/"+file), tb.cluster.Server().URL, s3test.Region)
	tr.sidecar = tb.node.Start(program, "replicate", tb.node.Path(file), url)
	harness.Eventually(tb.t, func() error {
		_, err := os.Stat(tb.node.Path("." + file + "-litestream/ltx/0"))
		return err
	})
	closePlain := tr.end
	tr.end = func() string {
		tr.sidecar.Terminate()
		tb.node.RunOK(program, "restore", "-o", closePlain()+".restored", url)
		return tb.node.Path(file) + ".restored"
	}
	return tr
}

// startLiteFS has no bucket to ship to. It keeps its log on disk, and is asked for an export.
func startLiteFS(tb *testbed, file string) trial {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(tb.t, err)
	must(tb.t, l.Close())
	dir, program, url := tb.t.TempDir(), harness.Tool(tb.t, "bench/litefs"), "http://"+l.Addr().String()
	settings := fmt.Sprintf("fuse: {dir: %q}\ndata: {dir: %q}\nhttp: {addr: %q}\nlease: {type: static, candidate: true, hostname: bench, advertise-url: %q}\n",
		filepath.Join(dir, "mount"), filepath.Join(dir, "data"), l.Addr(), url)
	must(tb.t, os.WriteFile(filepath.Join(dir, "litefs.yml"), []byte(settings), 0o600))
	mount := tb.node.Start(program, "mount", "-config", filepath.Join(dir, "litefs.yml"))
	tb.t.Cleanup(func() { _ = exec.Command("fusermount3", "-uqz", filepath.Join(dir, "mount")).Run() }) // only a failed run leaves it
	path := filepath.Join(dir, "mount", file)
	harness.Eventually(tb.t, func() error {
		if _, err := os.Stat(filepath.Join(dir, "mount", ".lag")); err != nil {
			return err
		}
		return os.WriteFile(path, nil, 0o600)
	})
	s := open(tb.t, "file:"+path+"?mode=rwc")
	return trial{database: s, wal: path + "-wal", sidecar: mount, flush: func() {}, end: func() string {
		must(tb.t, s.db.Close())
		exported := filepath.Join(dir, "exported.db")
		tb.node.RunOK(program, "export", "-url", url, "-name", file, exported)
		mount.Terminate()
		return exported
	}}
}

// finish ends an entry. Its run counts only if a restore has what the database had.
func (tb *testbed) finish(tr trial) {
	content := func(db *sql.DB) (text string) {
		must(tb.t, db.QueryRow("SELECT count(*) || ' rows of ' || total(length(body)) || ' bytes' FROM t").Scan(&text))
		return text
	}
	want, path := content(tr.db), tr.end()
	restored, err := sql.Open("sqlite3", path)
	must(tb.t, err)
	if got := content(restored); got != want {
		tb.t.Fatalf("%s has %s, want %s", path, got, want)
	}
	must(tb.t, restored.Close())
	left, _ := filepath.Glob(tb.node.Path("*run-*")) // the pattern is sound
	for _, name := range append(left, path) {
		must(tb.t, os.RemoveAll(name))
	}
}
