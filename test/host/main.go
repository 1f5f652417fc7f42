// Host is an application that embeds walrust the way a Go program does, and
// runs whatever SQL the test harness sends it. Package protocol describes its
// input and output. At the end of its input it calls vfs.Shutdown and exits.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/test/host/protocol"
	"github.com/walrust-go/walrust/vfs"
)

const shutdownTimeout = 30 * time.Second

func main() {
	if err := errors.Join(serve(os.Stdin, os.Stdout), shutdown()); err != nil {
		fmt.Fprintln(os.Stderr, "host:", err)
		os.Exit(1)
	}
}

// serve does not wait for requests that are still running when the input ends:
// exiting in the middle of a commit is something that tests need to cause.
func serve(in io.Reader, out io.Writer) error {
	var (
		conns   connections
		writing sync.Mutex
	)
	encoder := json.NewEncoder(out)
	decoder := json.NewDecoder(in)
	decoder.UseNumber()
	for {
		var req protocol.Request
		if err := decoder.Decode(&req); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read a request: %w", err)
		}
		go func() {
			resp := respond(&conns, req)
			writing.Lock()
			defer writing.Unlock()
			if err := encoder.Encode(resp); err != nil {
				fmt.Fprintln(os.Stderr, "host: write a response:", err)
			}
		}()
	}
}

func respond(conns *connections, req protocol.Request) protocol.Response {
	rows, err := dispatch(conns, req)
	if err == nil {
		return protocol.Response{ID: req.ID, Rows: rows}
	}
	resp := protocol.Response{ID: req.ID, Error: err.Error()}
	if cause, ok := errors.AsType[sqlite3.Error](err); ok {
		resp.Code = int(cause.ExtendedCode)
	}
	return resp
}

func dispatch(conns *connections, req protocol.Request) ([][]string, error) {
	switch req.Op {
	case protocol.Shutdown:
		return nil, shutdown()
	case protocol.Open:
		return nil, conns.open(req.Conn, req.DSN)
	}
	conn, err := conns.find(req.Conn)
	if err != nil {
		return nil, err
	}
	conn.mu.Lock()
	defer conn.mu.Unlock()
	switch req.Op {
	case protocol.Close:
		conns.forget(req.Conn)
		return nil, conn.close()
	case protocol.Exec:
		return nil, conn.exec(req.SQL)
	case protocol.Query:
		return conn.query(req.SQL)
	case protocol.Prepare:
		return nil, conn.prepare(req.Stmt, req.SQL)
	case protocol.Run:
		return conn.run(req.Stmt, req.Args)
	}
	return nil, fmt.Errorf("unknown operation %q", req.Op)
}

func shutdown() error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
	defer cancel()
	return vfs.Shutdown(ctx)
}
