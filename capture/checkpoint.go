package capture

import (
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// checkpointFrames is how long a follower's WAL grows before it is checkpointed.
const checkpointFrames = 1000

// checkpointer keeps the WAL short.
type checkpointer struct {
	shared
	sealer       *sealer
	retryAtFrame uint32 // a follower tries no checkpoint until its WAL is this long
}

// passive copies what it can of the WAL into the main file, and reports whether that was all.
func (c *checkpointer) passive() (complete bool, err error) {
	if !c.conn.HasWAL() {
		return true, nil
	}
	if c.watcher.Holding() {
		return c.watcher.Checkpoint()
	}
	// The pin keeps even a writer without the shim from restarting the WAL under the
	// checkpoint, a race in which SQLite before 3.51.3 can lose commits.
	err = c.conn.wal.Read(func(wal.View) error {
		complete, err = c.conn.checkpoint("PASSIVE")
		return err
	})
	return complete, err
}

// truncate empties the WAL unless a reader or writer is in the way, and seals so that
// the state has the WAL's new end.
func (c *checkpointer) truncate() error {
	ready, err := true, error(nil)
	if c.watcher.Holding() { // the hold is in the way until the whole WAL is checkpointed
		ready, err = c.passive()
	}
	if ready && err == nil {
		_, err = c.conn.checkpoint("TRUNCATE")
	}
	if err != nil {
		return err
	}
	return c.sealer.seal()
}

// truncateIfVerified is truncate, unless the WAL is empty or may be needed as evidence.
func (c *checkpointer) truncateIfVerified() error {
	if !c.conn.HasWAL() || !c.tracker.MayEmptyWAL() || sidefile.StampOf(c.conn.path+"-wal").Size == 0 {
		return nil
	}
	return c.truncate()
}

// beforeApply truncates a follower's long WAL. It comes before a write and not after,
// so that readers which held the last checkpoint back have had time to move on.
func (c *checkpointer) beforeApply() error {
	frames := c.tracker.Saved().Cursor.Frame
	if frames < checkpointFrames {
		c.retryAtFrame = 0
		return nil
	}
	if frames < c.retryAtFrame {
		return nil
	}
	err := c.truncate()
	if state := c.tracker.Saved(); state.Ahead.Epoch != 0 { // with a reader in the way, do not try again at every record
		c.retryAtFrame = state.Cursor.Frame + checkpointFrames/8
	}
	return err
}
