package harness

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/test/host/protocol"
)

// Host is a Go program that imports package vfs. Its connections run
// concurrently. It calls vfs.Shutdown on Quit, and handles no signals.
type Host struct {
	*Process
	node   *Node
	lastID atomic.Uint64 // names requests, connections and statements

	sending     sync.Mutex    // held while a request is written
	waiting     sync.Map      // request id to chan protocol.Response
	outputEnded chan struct{} // closed when the host's output ends
}

// StartHost starts a Go host in the node's directory.
func (n *Node) StartHost() *Host {
	n.t.Helper()
	binary, err := BuildHost()
	check(n.t, err, "start a host")
	process, stdout := n.startPiped("host", binary)
	h := &Host{Process: process, node: n, outputEnded: make(chan struct{})}
	go h.receive(stdout)
	return h
}

// Open opens the named file of the node through walrust. Options are as for
// Node.URI.
func (h *Host) Open(db string, options ...string) *Conn {
	h.t.Helper()
	conn, err := h.TryOpen(db, options...)
	check(h.t, err, "open "+db+" on "+h.name)
	return conn
}

// TryOpen is Open for an open that may fail.
func (h *Host) TryOpen(db string, options ...string) (*Conn, error) {
	return h.TryOpenURI(db, h.node.URI(db, options...))
}

// TryOpenURI opens uri as it stands, with or without walrust. The connection
// takes db for the name of its file.
func (h *Host) TryOpenURI(db, uri string) (*Conn, error) {
	name := h.newName()
	if _, err := h.call(protocol.Request{Op: protocol.Open, Conn: name, DSN: uri}); err != nil {
		return nil, err
	}
	return &Conn{Node: h.node, DB: db, Process: h.Process, transport: hostTransport{h, name}}, nil
}

// TryShutdown calls vfs.Shutdown and leaves the process running.
func (h *Host) TryShutdown() error {
	_, err := h.call(protocol.Request{Op: protocol.Shutdown})
	return err
}

func (h *Host) newName() string { return strconv.FormatUint(h.lastID.Add(1), 10) }

func (h *Host) call(req protocol.Request) (Rows, error) {
	req.ID = h.lastID.Add(1)
	line, err := json.Marshal(req)
	if err != nil {
		return nil, fmt.Errorf("encode a request: %w", err)
	}
	answer := make(chan protocol.Response, 1)
	h.waiting.Store(req.ID, answer)
	defer h.waiting.Delete(req.ID)

	h.sending.Lock()
	_, err = h.stdin.Write(append(line, '\n'))
	h.sending.Unlock()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}

	select {
	case resp := <-answer:
		return unpack(resp)
	case <-h.outputEnded:
		if len(answer) > 0 {
			return unpack(<-answer)
		}
		return nil, fmt.Errorf("%s ended: %w", h.name, ErrNoAnswer)
	case <-time.After(Patience):
		return nil, h.reportHang()
	}
}

func unpack(resp protocol.Response) (Rows, error) {
	switch {
	case resp.Code != 0:
		return nil, &SQLError{Code: Code(resp.Code), Message: resp.Error}
	case resp.Error != "":
		return nil, errors.New(resp.Error)
	}
	return resp.Rows, nil
}

func (h *Host) receive(stdout io.Reader) {
	defer close(h.outputEnded)
	for decoder := json.NewDecoder(stdout); ; {
		var resp protocol.Response
		if decoder.Decode(&resp) != nil {
			return
		}
		if answer, ok := h.waiting.Load(resp.ID); ok {
			answer.(chan protocol.Response) <- resp
		}
	}
}

type hostTransport struct {
	host *Host
	conn string
}

func (tr hostTransport) exec(script string) error {
	_, err := tr.host.call(protocol.Request{Op: protocol.Exec, Conn: tr.conn, SQL: script})
	return err
}

func (tr hostTransport) query(statement string) (Rows, error) {
	return tr.host.call(protocol.Request{Op: protocol.Query, Conn: tr.conn, SQL: statement})
}

func (tr hostTransport) close() error {
	_, err := tr.host.call(protocol.Request{Op: protocol.Close, Conn: tr.conn})
	return err
}

// Stmt is a statement that stays prepared until its connection closes.
type Stmt struct {
	transport hostTransport
	name      string
}

// Prepare prepares a statement on a connection of a Host. The shell has no way
// to keep one.
func (c *Conn) Prepare(statement string) *Stmt {
	c.t().Helper()
	on, ok := c.transport.(hostTransport)
	if !ok {
		c.t().Fatalf("%v cannot keep a prepared statement", c)
	}
	stmt := &Stmt{transport: on, name: on.host.newName()}
	_, err := on.host.call(protocol.Request{Op: protocol.Prepare, Conn: on.conn, Stmt: stmt.name, SQL: statement})
	c.check(err, statement)
	return stmt
}

// Query runs the statement to its end.
func (s *Stmt) Query(args ...any) Rows {
	s.transport.host.t.Helper()
	rows, err := s.TryQuery(args...)
	check(s.transport.host.t, err, "run a prepared statement on "+s.transport.host.name)
	return rows
}

// TryQuery is Query for a statement that may fail.
func (s *Stmt) TryQuery(args ...any) (Rows, error) {
	return s.transport.host.call(protocol.Request{Op: protocol.Run, Conn: s.transport.conn, Stmt: s.name, Args: args})
}
