package capture

import (
	"errors"
	"sync"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/outside"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Config ties a File to its surroundings.
type Config struct {
	Path    string
	Connect func() (Conn, error)
	// Idle reports whether no process has a connection to the database.
	Idle func() bool
	// Reserved, if set, reports whether the command of `walrust run` is running on the file.
	Reserved func() bool
	// MaxUnshipped is the size of the spool, in bytes, at which writers are held back.
	MaxUnshipped int64
	// OutsideWriters says that programs without the shim are expected to write the file.
	OutsideWriters bool
	// Tail is the node's tail of this database, or nil without a peer link.
	Tail *tail.Log
	// AdoptReplacement lets a file that was put in the database's place become the next commit.
	AdoptReplacement bool
	// Changed is called after each change, under File.mu.
	Changed func(State)
}

// File is a database file and its side files. Only the process that runs the database
// has one. It is safe for concurrent use.
//
// File's own job is the lock: each method takes mu, and hands the work to the tracker or to
// one part. The methods are in the file_*.go files, by caller.
//
// mu guards the state of every part, and only File's own methods take it. No method
// waits for the network while it holds mu, because opens, closes and a shutdown all
// need that lock. Closing the gate and SetStreaming do not wait for mu.
type File struct {
	mu sync.Mutex
	shared
	recorder     *recorder
	sealer       *sealer
	checkpointer *checkpointer
	applier      *applier
	rejoiner     *rejoiner
	parker       *parker
}

// shared is what each part of a File works with. The pointers never change.
type shared struct {
	control  *shm.Database
	tracker  *position.Tracker
	conn     *connection
	side     *sidefile.Files
	watcher  *outside.Watcher
	reserved func() bool // may be nil
}

var errReserved = errors.New("the file does not follow the log until the command of `walrust run` has stopped")

// checkUnreserved comes before each write of the log to the file. A command would take the
// new leader's rows for its own, and a rescue would miss the commits that it makes afterwards.
func (s shared) checkUnreserved() error {
	if s.reserved != nil && s.reserved() {
		return errReserved
	}
	return nil
}

func (s shared) sums() *batch.Sums { return &s.side.Cache.Sums }

func (s shared) followJournal(from wal.Cursor) sidefile.Chain {
	return s.side.Journal.Follow(from, s.tracker.Saved().SealedCommits)
}

func (s shared) spillDir() string {
	dir, err := s.side.Dir.TempDir()
	if err != nil {
		return ""
	}
	return dir
}

// Open takes charge of a database and works out, from local files alone, where it
// stands in the log.
func Open(control *shm.Database, config Config) (*File, error) {
	side, identity, err := sidefile.Open(config.Path, control)
	if err != nil {
		return nil, err
	}
	conn := &connection{path: config.Path, dial: config.Connect}
	tracker := position.NewTracker(control, position.Config{MaxUnshipped: config.MaxUnshipped, Tail: config.Tail, Changed: config.Changed},
		identity, side, conn)
	s := shared{control: control, tracker: tracker, conn: conn, side: side, reserved: config.Reserved}
	s.watcher = outside.NewWatcher(outside.Config{Path: config.Path, Control: control, Tracker: tracker, Conn: conn,
		Journal: side.Journal, Expected: config.OutsideWriters})
	f := &File{shared: s, recorder: &recorder{s}}
	f.sealer = &sealer{shared: s, recorder: f.recorder}
	f.checkpointer = &checkpointer{shared: s, sealer: f.sealer}
	f.applier = &applier{shared: s, checkpointer: f.checkpointer}
	f.rejoiner = &rejoiner{shared: s, sealer: f.sealer, checkpointer: f.checkpointer}
	examiner := &examiner{shared: s, sealer: f.sealer, adoptReplacement: config.AdoptReplacement}
	f.parker = &parker{shared: s, examiner: examiner, sealer: f.sealer, checkpointer: f.checkpointer, idle: config.Idle}
	if err := examiner.examine(); err != nil {
		return nil, errors.Join(err, conn.disconnect(), side.Cache.Close())
	}
	f.tracker.EndOpen()
	f.watcher.SaveUnattended()
	return f, nil
}

// Close lets go of the database. With last, no other process has it open, and Close
// records a clean stop so that the next Open need not read the file.
func (f *File) Close(last bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.parker.close(last)
}

// Park disconnects from the file if Config.Idle allows, and the WAL can be emptied.
func (f *File) Park() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.parker.park()
}

// Wake connects a parked file.
func (f *File) Wake() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.parker.wake()
}

// awake calls do under mu, once the file is not parked.
func (f *File) awake(do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.parker.wake(); err != nil {
		return err
	}
	return do()
}

// InPlace reports whether the files that f has open, if any, still have their names.
func (f *File) InPlace() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	inode := f.tracker.Saved().Inode
	return !f.conn.HasWAL() || (f.conn.wal.InPlace() && (inode == 0 || inode == f.conn.Inode()))
}

// State returns the file's standing.
func (f *File) State() State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.State()
}
