package sim

import (
	"errors"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
)

var errDisk = errors.New("simulated disk failure")

// cursor is the end of a WAL, as in wal.Cursor.
type cursor struct{ salt, frame uint32 }

// saltsPerWAL keeps unrelated WALs apart.
const saltsPerWAL = 1 << 16

func (c cursor) passed(salt, frame uint32) bool {
	return c.salt != 0 && salt != 0 && c.salt-salt < saltsPerWAL/2 && (c.salt > salt || c.frame >= frame)
}

// version is the database after a WAL transaction.
type version struct {
	content *commit
	end     cursor
}

// saved is capture's cached state with its spool. Neither is ever synced.
type saved struct {
	shipped, sealed       batch.Position
	tail                  []batch.Info
	cursor                cursor
	commits               uint64
	doubtful, unconfirmed bool
	ahead                 capture.Ahead
	aheadSum              ltx.Checksum
}

// disk is what outlives a process.
type disk struct {
	// wal[0] is synced, and the last is what the file shows.
	wal []version
	// cache holds every state saved since the machine started. A power loss may
	// leave any of them, or none.
	cache []saved

	// These are synced when written.
	logID  string
	epochs []uint64
	floor  batch.Number
	memory election.Memory

	shelf, gathered *shelf

	number int
	lost   bool
}

func (w *world) newWAL() cursor {
	w.wals++
	return cursor{salt: w.wals * saltsPerWAL}
}

func (w *world) newDisk(content *commit) *disk {
	start := w.newWAL()
	return &disk{wal: []version{{content, start}}, shelf: w.newShelf(), gathered: w.newShelf(), number: int(w.wals)}
}

func (d *disk) current() version { return d.wal[len(d.wal)-1] }

func (d *disk) write(content *commit) {
	end := d.current().end
	end.frame++
	d.wal = append(d.wal, version{content, end})
}

// checkpoint syncs the database and starts its WAL again.
func (d *disk) checkpoint(start cursor) { d.wal = []version{{d.current().content, start}} }

// losePower drops some of what was not synced, from each file on its own.
func (d *disk) losePower(s *scheduler) {
	d.shelf.losePower()
	d.wal = d.wal[:max(len(d.wal)-s.rand.IntN(5), 1)]
	d.cache = d.cache[:max(len(d.cache)-pick(s, 0, 0, s.rand.IntN(8), len(d.cache)), 0)]
	d.cache = slices.Clone(d.cache[max(len(d.cache)-1, 0):])
}

// persist makes a durable write, which can fail before or after it takes effect.
func (w *world) persist(write func()) error {
	if !w.chance(w.diskFaults) {
		write()
		return nil
	}
	w.note("failed persist")
	if w.chance(0.3) {
		write()
	}
	return errDisk
}
