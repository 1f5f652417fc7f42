package capture

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/restore"
)

// Config ties a File to its surroundings.
type Config struct {
	Path    string
	Connect func() (Conn, error)
	// Idle reports whether no process has a connection to the database.
	Idle func() bool
	// MaxUnshipped is the size of the spool, in bytes, at which writers are held back.
	MaxUnshipped int64
	// Tail is the node's tail of this database, or nil without a peer link.
	Tail *tail.Log
	// Changed is called after each change, under File.mu.
	Changed func(State)
}

// File is a database file and its side files. Only the process that runs the database
// has one. It is safe for concurrent use.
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
	control *shm.Database
	tracker *position.Tracker
	conn    *connection
	side    *sidefile.Files
}

func (s shared) sums() *batch.Sums { return &s.side.Cache.Sums }

func (s shared) followJournal(from wal.Cursor) sidefile.Chain {
	return s.side.Journal.Follow(from, s.tracker.Saved().Commits)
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
	s := shared{control: control, tracker: tracker, conn: conn, side: side}
	f := &File{shared: s, recorder: &recorder{s}}
	f.sealer = &sealer{shared: s, recorder: f.recorder}
	f.checkpointer = &checkpointer{shared: s, sealer: f.sealer}
	f.applier = &applier{shared: s, checkpointer: f.checkpointer}
	f.rejoiner = &rejoiner{shared: s, sealer: f.sealer, checkpointer: f.checkpointer}
	examiner := &examiner{shared: s, sealer: f.sealer}
	f.parker = &parker{shared: s, examiner: examiner, sealer: f.sealer, checkpointer: f.checkpointer, idle: config.Idle}
	if err := examiner.examine(); err != nil {
		return nil, errors.Join(err, conn.disconnect(), side.Cache.Close())
	}
	f.tracker.EndOpen()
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

// Bind durably ties the file to the log with the given id.
func (f *File) Bind(id string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.Bind(id)
}

// RecordEpoch durably records that the file's node is about to write the log in epoch.
func (f *File) RecordEpoch(epoch uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.RecordEpoch(epoch)
}

// SetGate lets commits through while the node holds epoch. 0 closes the gate.
func (f *File) SetGate(epoch uint64) {
	if epoch != 0 {
		f.mu.Lock()
		f.tracker.BeginLeading(epoch)
		f.mu.Unlock()
	}
	f.tracker.SetGate(epoch)
}

// Seal spools a batch if the file has changed since the last one.
func (f *File) Seal() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parker.parked && f.parker.undisturbed() {
		return nil
	}
	err := f.parker.wake()
	if err == nil {
		err = f.sealer.seal()
	}
	if err != nil {
		return fmt.Errorf("capture the latest commits: %w", err)
	}
	return nil
}

// Backlog returns the bytes that the next seal must read, apart from the pages in the present WAL.
func (f *File) Backlog() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	chain := f.followJournal(f.tracker.Saved().Cursor)
	return int64(chain.Pages.Count()) * int64(f.tracker.Saved().Sealed.PageSize)
}

// Stage seals, and encodes the whole database as of that batch into a nameless file.
// Writers go on meanwhile, but no batch is cut.
func (f *File) Stage() (staged *os.File, info batch.Info, err error) {
	err = f.awake(func() error {
		staged, info, err = f.sealer.stage()
		return err
	})
	return staged, info, err
}

// SpillDir returns a directory for a large merge's scratch files, or "" for none.
func (f *File) SpillDir() string { return f.spillDir() }

// SendFirst hands the first spooled batch to send, stamped with epoch and fence, with no
// lock held. The same batch and stamp always give the same bytes.
func (f *File) SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error {
	f.mu.Lock()
	first, err := f.tracker.FirstSpooled()
	f.mu.Unlock()
	if err != nil {
		return err
	}
	return f.side.Spool.Send(first, epoch, fence, send, f.spoolUnreadable)
}

// spoolUnreadable gives up the position if a spooled batch is gone or damaged. Any other
// failure of the file system may pass.
func (f *File) spoolUnreadable(cause error) error {
	if errors.Is(cause, os.ErrNotExist) || !errors.As(cause, new(*os.PathError)) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if err := f.parker.wake(); err != nil {
			return err
		}
		cause = errors.Join(cause, f.tracker.LoseSpool())
	}
	return fmt.Errorf("read an unshipped batch: %w", cause)
}

// Shipped drops the first spooled batch. See position.Tracker.Shipped.
func (f *File) Shipped(info batch.Info) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.Shipped(info)
}

// Confirm acknowledges the commits up to State.Shipped. See position.Tracker.Confirm.
func (f *File) Confirm() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tracker.Confirm()
}

// SetStreaming turns the cutting of records on or off, from the next batch at the latest.
func (f *File) SetStreaming(on bool) { f.tracker.SetStreaming(on) }

// StreamCommits adds the latest commits to the node's tail. It reports false if they have
// to go by the bucket, which calls for a seal.
func (f *File) StreamCommits() (streamed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parker.parked {
		return true, nil
	}
	return f.tracker.StreamCommits(func() error { return f.conn.wal.ReadCounted(f.control.Commits.Load, f.recorder.cut) })
}

// Apply adds the log's next batch, or a merged file that holds it, to the file as one WAL
// transaction. Readers see all of it or, after any error, none. Apply reads r, which may
// be a download, with no lock held, and only as far as it needs to.
func (f *File) Apply(r io.Reader) error {
	header, r, err := batch.PeekStream(r)
	if err != nil {
		return err
	}
	var needed bool
	err = f.awake(func() error {
		needed, err = f.tracker.Admit(header)
		return err
	})
	if !needed {
		return err
	}
	local, err := f.side.Dir.Download(r)
	if err != nil {
		return err
	}
	defer local.Close()
	file, err := batch.NewReader(local)
	if err != nil {
		return err
	}
	return f.awake(func() error {
		needed, err := f.tracker.Admit(file.Header) // the position may have moved during the download
		if !needed {
			return err
		}
		return f.applier.applyBatch(file)
	})
}

// ApplyNextRecord applies the next record in the node's tail, if it is there and ends at or
// before limit. Records up to safe are those that no failover can lose.
func (f *File) ApplyNextRecord(limit, safe tail.Offset) (advanced bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.tracker.ReleaseReaders(safe)
	if f.parker.parked {
		return false, nil
	}
	record, ok, err := f.tracker.NextRecord(limit, safe)
	if !ok {
		return false, err
	}
	err = f.applier.applyRecord(record)
	return err == nil, err
}

// PassShipped takes the word of the leader of epoch that the bucket has its batches before next.
func (f *File) PassShipped(epoch uint64, next batch.Number) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.parker.parked {
		f.tracker.PassShipped(epoch, next)
	}
}

// WALBytes returns the size of the frames in the WAL.
func (f *File) WALBytes() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.conn.HasWAL() {
		return 0
	}
	header, _ := f.conn.wal.Header() // the zero header will do for a size
	return int64(header.Frame) * int64(header.PageSize)
}

// Checkpoint copies what it can of the WAL into the main file, beside any writers, and
// reports whether that was all of it.
func (f *File) Checkpoint() (complete bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.checkpointer.passive()
}

// TruncateWALIfUnread moves all of the WAL into the main file. It leaves the WAL alone
// while a leader has a reader, whose transaction could then not write.
func (f *File) TruncateWALIfUnread() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.conn.HasWAL() || (f.control.Gate.Load() != 0 && f.conn.wal.HasReaders()) {
		return nil
	}
	return f.checkpointer.truncateIfVerified()
}

// Checksum returns the checksum of the file, or 0 for one that is not in WAL mode and so
// equals no position in any log.
func (f *File) Checksum() (sum ltx.Checksum, err error) {
	err = f.awake(func() error {
		if f.conn.HasWAL() {
			sum, err = f.rejoiner.checksum()
		}
		return err
	})
	return sum, err
}

// LineageOf compares the file with the head of the log.
func (f *File) LineageOf(head batch.Info) Lineage {
	lineage := Unknown
	_ = f.awake(func() error { // a file that will not wake proves nothing
		lineage = f.tracker.LineageOf(head)
		return nil
	})
	return lineage
}

// Recovered drops the spool if a successor has shipped it as fence. See position.Tracker.Recovered.
func (f *File) Recovered(fence batch.Info) (found bool, err error) {
	err = f.awake(func() error {
		found, err = f.tracker.Recovered(fence)
		return err
	})
	return found, err
}

// AcceptOutsideWrite lets a change that was made without the shim be shipped, and tells the operator.
func (f *File) AcceptOutsideWrite() {
	f.mu.Lock()
	defer f.mu.Unlock()
	report.Errorf("%s was changed without walrust while its node was down, and that change will be shipped. If the file "+
		"was swapped by mistake, the database as it was is still in the log: walrust restore --txid %d", f.conn.path, f.tracker.Saved().Shipped.TXID())
	f.tracker.AcceptOutsideWrite()
}

// Adopt makes the whole file the first batch of an empty log.
func (f *File) Adopt() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.rejoiner.adopt()
}

// Reposition has replay build a state of the log that has the file's Checksum, which is
// only a hint. If the two are equal, it places the file there and reports true.
func (f *File) Reposition(id string, replay func(restore.Target) error) (moved bool, err error) {
	err = f.rejoiner.withImage(replay, func(image *restore.Image) error {
		return f.awake(func() error {
			moved, err = f.rejoiner.reposition(id, image)
			return err
		})
	})
	return moved, err
}

// Rebuild has replay build the newest state of the log aside, and then applies the
// remedy. The file stays readable throughout.
func (f *File) Rebuild(remedy Remedy, replay func(restore.Target) error) error {
	return f.rejoiner.withImage(replay, func(image *restore.Image) error {
		if remedy == Rebase && f.LineageOf(image.Head) != Holding {
			remedy = Rescue
		}
		return f.awake(func() error { return f.rejoiner.rebuild(remedy, image) })
	})
}
