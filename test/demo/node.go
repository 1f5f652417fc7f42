package main

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/walrust-go/walrust/vfs"
)

// serveNode is the application: a table behind HTTP. It ends when its input closes.
func serveNode(dir, bucket string) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	address := "http://" + listener.Addr().String()
	db, err := sql.Open("sqlite3", fmt.Sprintf("file:%s/app.db?vfs=walrust&replica=%s&durability=bucket&node=%s&address=%s",
		dir, url.PathEscape(bucket), filepath.Base(dir), address))
	if err != nil {
		return err
	}
	var role string
	if err := db.QueryRow("PRAGMA walrust_role").Scan(&role); err != nil {
		return err
	}
	if _, err := db.Exec("CREATE TABLE IF NOT EXISTS rows(id INTEGER PRIMARY KEY)"); err != nil && role == "leader" {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("PUT /rows/{id}", func(w http.ResponseWriter, r *http.Request) {
		if _, err := db.Exec("INSERT OR IGNORE INTO rows VALUES (?)", r.PathValue("id")); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	mux.HandleFunc("GET /count", func(w http.ResponseWriter, r *http.Request) {
		var count int
		if err := db.QueryRow("SELECT count(*) FROM rows").Scan(&count); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprint(w, count)
	})
	go func() { _ = http.Serve(listener, mux) }()
	fmt.Println(address, role)
	_, _ = io.Copy(io.Discard, os.Stdin)
	return vfs.Shutdown(context.Background())
}

// process is a node as the demo sees it.
type process struct {
	cmd           *exec.Cmd
	input         io.Closer
	address, role string
}

func startNode(dir, bucket string) (*process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return nil, err
	}
	p := &process{cmd: exec.Command(self, "node", dir, bucket)}
	p.cmd.Stderr = os.Stderr
	if p.input, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	output, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	if _, err := fmt.Fscanln(output, &p.address, &p.role); err != nil {
		p.stop()
		return nil, fmt.Errorf("start a node: %w", err)
	}
	return p, nil
}

func (p *process) stop() {
	_ = p.input.Close()
	_ = p.cmd.Wait() // one node is killed on purpose
}

func (p *process) awaitRows(want int) error {
	var got string
	var err error
	for began := time.Now(); time.Since(began) < maxWait; time.Sleep(retryPause) {
		got, err = call(http.MethodGet, p.address+"/count")
		if got == strconv.Itoa(want) {
			return nil
		}
	}
	return fmt.Errorf("the follower has %q rows of %d after %s (%w)", got, want, maxWait, err)
}
