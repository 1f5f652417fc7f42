// Package selftest checks what walrust assumes of the host's SQLite beyond what
// SQLite documents. It drives the real shim on a scratch database, and takes the
// place of the node: it opens and closes the gate, and answers the shim's waits.
//
// Package cext runs it before a process's first open. It runs on one thread, and has no locks.
package selftest

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Shim opens the scratch database in the host's SQLite.
type Shim interface {
	// Open opens it as an application would.
	Open() (Conn, error)
	// Connect opens it as the node would.
	Connect() (capture.Conn, error)
}

// Conn is an application's connection.
type Conn interface {
	// Query runs a script, and returns its last row or an Error.
	Query(sql string) (string, error)
	// IsKnown reports whether the shim can tell this connection from its main file.
	IsKnown() bool
	Close() error
}

// Error is a failure that SQLite reported.
type Error struct {
	Code    int // primary
	Message string
}

func (e Error) Error() string { return fmt.Sprintf("%s (code %d)", e.Message, e.Code) }

// Scratch is the scratch database, and stands for its node.
type Scratch struct {
	Path string

	control *shm.Database
	shim    Shim

	conn    Conn
	private capture.Conn
	db      *wal.DB

	onCommit func(serial uint64) error // if set, answers the wait for durability
	onRead   func() error              // if set, answers the wait of a durable read
}

const (
	epoch    = 1
	pageSize = 512
)

// New makes a scratch directory in parent. The control blocks must be zeroed, and last until Run returns.
func New(parent string, node *shm.Node, database *shm.Database) (*Scratch, error) {
	parent, err := filepath.EvalSymlinks(parent) // as SQLite will
	if err == nil {
		parent, err = filepath.Abs(parent)
	}
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(parent, "walrust-self-test-")
	if err != nil {
		return nil, err
	}
	node.Epoch.Store(epoch)
	node.Deadline.Store(math.MaxInt64)
	database.Durable.Store(math.MaxUint64)
	return &Scratch{Path: filepath.Join(dir, "scratch.db"), control: database}, nil
}

// Run checks each assumption, names the first that fails, and removes the scratch directory.
func (s *Scratch) Run(shim Shim) error {
	s.shim = shim
	defer os.RemoveAll(filepath.Dir(s.Path))
	defer s.close()
	if err := os.Mkdir(sidefile.DirPath(s.Path), 0o700); err != nil {
		return err
	}
	for _, a := range assumptions {
		s.control.FencedEpoch.Store(epoch)
		s.control.PositionVerified.Store(1)
		s.onCommit, s.onRead = nil, nil
		if err := a.check(s); err != nil {
			return fmt.Errorf("walrust needs that %s, but: %w", a.text, err)
		}
	}
	return nil
}

func (s *Scratch) close() (err error) {
	if s.db != nil {
		err = s.db.Close()
	}
	if s.private != nil {
		err = errors.Join(err, s.private.Close())
	}
	if s.conn != nil {
		err = errors.Join(err, s.conn.Close())
	}
	s.db, s.private, s.conn = nil, nil, nil
	return err
}

// AwaitCommit answers the shim as a node's connection would.
func (s *Scratch) AwaitCommit(serial, _ uint64) error {
	if s.onCommit == nil {
		return nil
	}
	return s.onCommit(serial)
}

// AwaitDurableRead answers the shim as a node's connection would.
func (s *Scratch) AwaitDurableRead() error {
	if s.onRead == nil {
		return nil
	}
	return s.onRead()
}

// PragmaAnswer is what the shim must answer to every pragma of walrust's on the scratch database.
const PragmaAnswer = "self-test"
