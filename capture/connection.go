package capture

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// Conn is a private connection to the database through the host's SQLite.
type Conn interface {
	wal.Handle
	// Query runs SQL and returns its last row, with columns joined by "|".
	Query(sql string) (string, error)
	Close() error
}

// connection is the private connection and the WAL that it keeps in place. It
// implements position.Database and outside.Conn.
type connection struct {
	path   string
	dial   func() (Conn, error)
	sqlite Conn    // nil until there is a file
	wal    *wal.DB // nil until the file is in WAL mode
}

// changeCounter reads dbpage.Header.ChangeCounter, or returns 0.
func changeCounter(v wal.View) uint32 {
	page := make([]byte, v.PageSize)
	if v.ReadPage(1, page) != nil {
		return 0
	}
	return dbpage.Header(page).ChangeCounter()
}

// connect opens the file if it has data, and joins its WAL if it has one. With convert,
// a file in another journal mode is switched to WAL mode.
func (c *connection) connect(convert bool) (hasData bool, err error) {
	if c.wal != nil {
		return true, nil
	}
	if info, err := os.Stat(c.path); errors.Is(err, os.ErrNotExist) || (err == nil && info.Size() == 0) {
		return false, nil
	}
	if err := c.openSQLite(); err != nil {
		return false, err
	}
	// This also rolls back a first transaction that crashed.
	if err := c.sqlite.Recover(); errors.Is(err, wal.ErrBusy) {
		return false, fmt.Errorf("%w, and do not use locking_mode=EXCLUSIVE, which keeps walrust out", err)
	} else if err != nil {
		return false, err
	}
	if info, err := os.Stat(c.path); err != nil || info.Size() == 0 {
		return false, err
	}
	header := make(dbpage.Header, dbpage.HeaderBytes)
	if err := c.sqlite.ReadAt(header, 0); err != nil {
		return false, err
	}
	if !header.Readable() {
		return false, ErrNotDatabase
	}
	if !header.InWALMode() {
		if !convert {
			return true, nil
		}
		if err := c.switchToWAL(); err != nil {
			return true, err
		}
	}
	c.wal, err = wal.Open(c.sqlite, c.path+"-wal", header.PageSize())
	return true, err
}

// connectShort is connect for a file in WAL mode with fewer pages than its header counts, which a
// checkpoint leaves if it is cut short. It reports whether it has joined the file's WAL.
func (c *connection) connectShort() bool {
	start, _ := c.readStart() // the caller has an error to report already
	if start == nil || !start.InWALMode() {
		return false
	}
	// SQLite then goes by the size of the file. The private connection runs no SQL that writes.
	_, err := c.sqlite.Query("PRAGMA writable_schema=ON")
	if err == nil {
		_, err = c.connect(false)
	}
	_, resetErr := c.sqlite.Query("PRAGMA writable_schema=OFF")
	return err == nil && resetErr == nil && c.HasWAL()
}

// readStart returns the main file's own first sidefile.StartBytes, or nil if the file is no
// database. It does not let SQLite read the file, or its WAL.
func (c *connection) readStart() (dbpage.Header, error) {
	if sidefile.StampOf(c.path).Size == 0 {
		return nil, nil
	}
	if err := c.openSQLite(); err != nil {
		return nil, err
	}
	start := make(dbpage.Header, sidefile.StartBytes)
	if err := c.sqlite.ReadAt(start, 0); err != nil || !start.Readable() || !ltx.IsValidPageSize(start.PageSize()) {
		return nil, err
	}
	return start, nil
}

func (c *connection) openSQLite() (err error) {
	if c.sqlite == nil {
		c.sqlite, err = c.dial()
	}
	return err
}

// switchWait is how long a switch to WAL mode tries for a gap between another program's transactions.
const switchWait = 2 * time.Second

func (c *connection) switchToWAL() error {
	mode, err := c.sqlite.Query("PRAGMA journal_mode=WAL")
	// SQLite runs no busy handler here, since the statement has read before it writes.
	for began := time.Now(); errors.Is(err, wal.ErrBusy) && time.Since(began) < switchWait; {
		time.Sleep(time.Millisecond)
		mode, err = c.sqlite.Query("PRAGMA journal_mode=WAL")
	}
	if err == nil && mode != "wal" {
		err = fmt.Errorf("it stays in mode %q: put it on a local file system", mode)
	}
	if err != nil {
		return fmt.Errorf("switch the database to WAL mode: %w", err)
	}
	return c.sqlite.Recover()
}

// create turns an empty file, which other connections may have open, into a database.
func (c *connection) create(pageSize uint32) error {
	if err := sidefile.CreateDatabase(c.path); err != nil {
		return err
	}
	if err := c.openSQLite(); err != nil {
		return err
	}
	if _, err := c.sqlite.Query(fmt.Sprintf("PRAGMA page_size=%d", pageSize)); err != nil {
		return err
	}
	return c.switchToWAL()
}

func (c *connection) disconnect() error {
	var err error
	if c.wal != nil {
		err = c.wal.Close()
	}
	if c.sqlite != nil {
		err = errors.Join(err, c.sqlite.Close())
	}
	c.wal, c.sqlite = nil, nil
	return err
}

// checkpoint never waits, and reports whether every frame is now in the main file.
func (c *connection) checkpoint(mode string) (complete bool, err error) {
	complete, _, err = c.tryCheckpoint(mode)
	return complete, err
}

// tryCheckpoint is checkpoint, and also reports whether another connection's lock was in the way.
func (c *connection) tryCheckpoint(mode string) (complete, busy bool, err error) {
	row, err := c.sqlite.Query("PRAGMA busy_timeout=0; PRAGMA wal_checkpoint(" + mode + ")")
	if errors.Is(err, wal.ErrBusy) {
		return false, true, nil
	} else if err != nil {
		return false, false, fmt.Errorf("checkpoint: %w", err)
	}
	result := strings.Split(row, "|") // busy, frames, frames checkpointed
	busy = result[0] != "0"
	return !busy && len(result) == 3 && result[1] == result[2], busy, nil
}

func (c *connection) CheckpointPassively() (busy bool, err error) {
	_, busy, err = c.tryCheckpoint("PASSIVE")
	return busy, err
}

func (c *connection) WAL() *wal.DB { return c.wal }

func (c *connection) HasWAL() bool { return c.wal != nil }

func (c *connection) WALEnd() (wal.Cursor, error) {
	header, err := c.wal.Header()
	return header.Cursor, err
}

func (c *connection) Intact() bool { return c.passes("quick_check") }

// passes reports whether SQLite's quick_check or integrity_check finds no damage.
func (c *connection) passes(check string) bool {
	result, err := c.sqlite.Query("PRAGMA " + check + "(1)")
	// Other errors come from the application's own collations and modules.
	return result == "ok" || (err != nil && !errors.Is(err, ErrNotDatabase))
}

func (c *connection) Baseline() sidefile.Baseline {
	if c.HasWAL() {
		if start, _ := c.readStart(); start != nil { // without a baseline, a swap is only harder to prove
			return sidefile.NewBaseline(c.path, start)
		}
	}
	return sidefile.Baseline{}
}

func (c *connection) Inode() uint64 { return sidefile.StampOf(c.path).Inode }
