package harness

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// endOfReply is printed after each request, since the shell has no prompt
	// when its input is a pipe.
	endOfReply = "--end of reply--\n"
	// The separators of the shell's ascii mode.
	columnSeparator = "\x1f"
	rowTerminator   = "\x1e"
	// shellConnections is how many connections the shell can hold.
	shellConnections = 5
)

// shellError matches a failure in the shell's stderr, which it shares with
// walrust. The shell leaves out the code when it is SQLITE_ERROR.
var shellError = regexp.MustCompile(`(?m)^(?:(?:Parse|Runtime) error|Error)(?: near line \d+)?: (.*?)(?: \((\d+)\))?$`)

// Shell is the stock sqlite3 shell. It runs one request at a time, and its
// errors carry primary result codes only. It exits with status 1 if any
// statement has failed.
type Shell struct {
	*Process
	node    *Node
	logPath string
	replies chan string // closed when the shell's output ends

	mu    sync.Mutex // held for the length of a request; guards inUse
	inUse [shellConnections]bool
}

// StartShell starts a shell in the node's directory and loads the library.
func (n *Node) StartShell() *Shell {
	n.t.Helper()
	s := n.StartPlainShell()
	_, err := s.TryInput(fmt.Sprintf(".load '%s'", Library(n.t)))
	check(n.t, err, "load the library")
	return s
}

// StartPlainShell starts a shell that knows nothing of walrust.
func (n *Node) StartPlainShell() *Shell {
	n.t.Helper()
	process, stdout := n.startPiped("shell", cmp.Or(n.ShellProgram, "sqlite3"), "-batch", "-init", os.DevNull, "-ascii")
	s := &Shell{Process: process, node: n, logPath: process.stderrPath + ".sqlite", replies: make(chan string, 1)}
	go s.receive(stdout)
	_, err := s.TryInput(fmt.Sprintf(".log '%s'", s.logPath))
	check(n.t, err, "start a shell")
	return s
}

// Open opens the named file of the node through walrust. Options are as for
// Node.URI. The first Open closes the connection that loaded the library.
func (s *Shell) Open(db string, options ...string) *Conn {
	s.t.Helper()
	conn, err := s.TryOpen(db, options...)
	check(s.t, err, "open "+db+" on "+s.name)
	return conn
}

// TryOpen is Open for an open that may fail.
func (s *Shell) TryOpen(db string, options ...string) (*Conn, error) {
	return s.TryOpenURI(db, s.node.URI(db, options...))
}

// TryOpenURI opens uri as it stands, with or without walrust. The connection
// takes db for the name of its file.
func (s *Shell) TryOpenURI(db, uri string) (*Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	slot := slices.Index(s.inUse[:], false)
	if slot < 0 {
		return nil, errors.New("the shell holds all the connections it can")
	}
	// The busy timeout is the one that go-sqlite3 gives a Host's connections.
	if _, err := s.request(fmt.Sprintf(".connection %d\n.open '%s'\n.timeout 5000", slot, uri)); err != nil {
		return nil, err
	}
	s.inUse[slot] = true
	return &Conn{Node: s.node, DB: db, Process: s.Process, transport: shellTransport{s, slot}}, nil
}

// TryInput types lines at the shell, and returns the rows that the shell
// printed and its first error.
func (s *Shell) TryInput(lines string) (Rows, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.request(lines)
}

// Log returns all that has been passed to sqlite3_log. walrust splits a long message after a
// space, at a place that depends on the length of the paths in it, and Log joins the parts again.
func (s *Shell) Log() string {
	s.t.Helper()
	data, err := os.ReadFile(s.logPath)
	check(s.t, err, "read the log of "+s.name)
	return strings.ReplaceAll(string(data), " \n(28) ", " ")
}

func (s *Shell) request(lines string) (Rows, error) {
	seen := len(s.Stderr())
	if _, err := io.WriteString(s.stdin, lines+"\n.print "+endOfReply); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	select {
	case reply, ok := <-s.replies:
		if !ok {
			return nil, fmt.Errorf("%s ended: %w", s.name, ErrNoAnswer)
		}
		return parseRows(reply), parseShellError(s.Stderr()[seen:])
	case <-time.After(Patience):
		return nil, s.reportHang()
	}
}

func (s *Shell) receive(stdout io.Reader) {
	defer close(s.replies)
	var reply strings.Builder
	for reader := bufio.NewReader(stdout); ; {
		line, err := reader.ReadString('\n')
		if err != nil {
			return
		}
		text, complete := strings.CutSuffix(line, endOfReply)
		reply.WriteString(text)
		if complete {
			s.replies <- reply.String()
			reply.Reset()
		}
	}
}

func parseRows(reply string) Rows {
	if reply == "" {
		return nil
	}
	var rows Rows
	for row := range strings.SplitSeq(strings.TrimSuffix(reply, rowTerminator), rowTerminator) {
		rows = append(rows, strings.Split(row, columnSeparator))
	}
	return rows
}

func parseShellError(stderr string) error {
	match := shellError.FindStringSubmatch(stderr)
	if match == nil {
		return nil
	}
	code, err := strconv.Atoi(match[2])
	if err != nil {
		return &SQLError{Code: GenericError, Message: match[1]}
	}
	return &SQLError{Code: Code(code), Message: match[1]}
}

type shellTransport struct {
	shell *Shell
	slot  int
}

func (tr shellTransport) exec(script string) error {
	_, err := tr.query(script)
	return err
}

func (tr shellTransport) query(statement string) (Rows, error) {
	// The shell abandons a line at its first error but goes on to the next. One
	// line makes a script stop there, as it does on a Host.
	oneLine := strings.ReplaceAll(statement, "\n", " ")
	return tr.shell.TryInput(fmt.Sprintf(".connection %d\n%s;", tr.slot, oneLine))
}

func (tr shellTransport) close() error {
	tr.shell.mu.Lock()
	defer tr.shell.mu.Unlock()
	tr.shell.inUse[tr.slot] = false
	_, err := tr.shell.request(fmt.Sprintf(".connection %d\n.open :memory:", tr.slot))
	return err
}
