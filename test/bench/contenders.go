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

// arena is a server with no proxy before it, which would take a core of its own.
type arena struct {
	t       harness.T
	cluster *harness.Cluster
	node    *harness.Node
	runs    int
}

func newArena(t harness.T) *arena {
	a := &arena{t: t, cluster: harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)}
	a.node = a.cluster.Node("bench")
	a.node.Env = a.cluster.Server().Env()
	a.cluster.Server().Setenv(func(name, value string) { must(t, os.Setenv(name, value)) })
	return a
}

// entry is a new database under one contender.
type entry struct {
	subject
	wal     string           // the WAL's path
	sidecar *harness.Process // if the contender has one
	flush   func()           // waits until the commits are replicated, if it can be asked to
	// end closes the database, and returns the path of what can be restored.
	end func() string
}

type contender struct {
	name  string
	start func(a *arena, file string) entry
}

var (
	plainSQLite = contender{"plain SQLite", func(a *arena, file string) entry {
		path := a.node.Path(file)
		s := open(a.t, "file:"+path+"?mode=rwc")
		return entry{subject: s, wal: path + "-wal", flush: func() {}, end: func() string {
			must(a.t, s.db.Close())
			return path
		}}
	}}
	walrustAsync = contender{"walrust", func(a *arena, file string) entry {
		s := open(a.t, a.node.URI(file))
		return entry{subject: s, wal: a.node.Path(file) + "-wal", flush: func() { s.exec("PRAGMA walrust_sync") }, end: func() string {
			must(a.t, s.db.Close())
			must(a.t, vfs.Shutdown(context.Background()))
			return a.cluster.Restore(file)
		}}
	}}
	litestreamSidecar = contender{"Litestream", startLitestream}
	liteFSMount       = contender{"LiteFS", startLiteFS}
)

func (a *arena) start(c contender) entry {
	a.runs++
	return c.start(a, fmt.Sprintf("run-%d.db", a.runs))
}

// contenders leaves out LiteFS, and says so, where FUSE cannot mount.
func (a *arena) contenders() []contender {
	all := []contender{plainSQLite, walrustAsync, litestreamSidecar}
	_, missing := exec.LookPath("fusermount3")
	if missing != nil || syscall.Access("/dev/fuse", syscall.O_RDWR|4) != nil {
		fmt.Println("  LiteFS is left out: it needs fusermount3 and /dev/fuse")
		return all
	}
	return append(all, liteFSMount)
}

func startLitestream(a *arena, file string) entry {
	e, program := plainSQLite.start(a, file), harness.Tool(a.t, "bench/litestream")
	url := fmt.Sprintf("%s?endpoint=%s&region=%s", s3test.Replica("litestream/"+file), a.cluster.Server().URL, s3test.Region)
	e.sidecar = a.node.Start(program, "replicate", a.node.Path(file), url)
	harness.Eventually(a.t, func() error {
		_, err := os.Stat(a.node.Path("." + file + "-litestream/ltx/0"))
		return err
	})
	closePlain := e.end
	e.end = func() string {
		e.sidecar.Terminate()
		a.node.RunOK(program, "restore", "-o", closePlain()+".restored", url)
		return a.node.Path(file) + ".restored"
	}
	return e
}

// startLiteFS has no bucket to ship to. It keeps its log on disk, and is asked for an export.
func startLiteFS(a *arena, file string) entry {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(a.t, err)
	must(a.t, l.Close())
	dir, program, url := a.t.TempDir(), harness.Tool(a.t, "bench/litefs"), "http://"+l.Addr().String()
	settings := fmt.Sprintf("fuse: {dir: %q}\ndata: {dir: %q}\nhttp: {addr: %q}\nlease: {type: static, candidate: true, hostname: bench, advertise-url: %q}\n",
		filepath.Join(dir, "mount"), filepath.Join(dir, "data"), l.Addr(), url)
	must(a.t, os.WriteFile(filepath.Join(dir, "litefs.yml"), []byte(settings), 0o600))
	mount := a.node.Start(program, "mount", "-config", filepath.Join(dir, "litefs.yml"))
	a.t.Cleanup(func() { _ = exec.Command("fusermount3", "-uqz", filepath.Join(dir, "mount")).Run() }) // only a failed run leaves it
	path := filepath.Join(dir, "mount", file)
	harness.Eventually(a.t, func() error {
		if _, err := os.Stat(filepath.Join(dir, "mount", ".lag")); err != nil {
			return err
		}
		return os.WriteFile(path, nil, 0o600)
	})
	s := open(a.t, "file:"+path+"?mode=rwc")
	return entry{subject: s, wal: path + "-wal", sidecar: mount, flush: func() {}, end: func() string {
		must(a.t, s.db.Close())
		exported := filepath.Join(dir, "exported.db")
		a.node.RunOK(program, "export", "-url", url, "-name", file, exported)
		mount.Terminate()
		return exported
	}}
}

// finish ends an entry. Its run counts only if a restore has what the database had.
func (a *arena) finish(e entry) {
	content := func(db *sql.DB) (text string) {
		must(a.t, db.QueryRow("SELECT count(*) || ' rows of ' || total(length(body)) || ' bytes' FROM t").Scan(&text))
		return text
	}
	want, path := content(e.db), e.end()
	restored, err := sql.Open("sqlite3", path)
	must(a.t, err)
	if got := content(restored); got != want {
		a.t.Fatalf("%s has %s, want %s", path, got, want)
	}
	must(a.t, restored.Close())
	left, _ := filepath.Glob(a.node.Path("*run-*")) // the pattern is sound
	for _, name := range append(left, path) {
		must(a.t, os.RemoveAll(name))
	}
}
