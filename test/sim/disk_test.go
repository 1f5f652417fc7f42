package sim

import (
	"errors"
	"slices"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

var errDisk = errors.New("simulated disk failure")

// cursor is the end of a WAL, as in wal.Cursor. Its salt is the half that counts restarts.
type cursor struct{ salt, frame uint32 }

// saltsPerWAL keeps unrelated WALs further apart than wal.Cursor.Passed reaches.
const saltsPerWAL = 1 << 17

func (c cursor) wal() wal.Cursor { return wal.Cursor{Salt: uint64(c.salt) << 32, Frame: c.frame} }

// version is the database after a WAL transaction.
type version struct {
	content *commit
	end     cursor
}

func (v version) header() wal.Header {
	return wal.Header{Cursor: v.end.wal(), PageSize: pageSize, PageCount: pageCount}
}

// saved is the state file, with the checksums and the spool that go with it. None of
// them is ever synced.
type saved struct {
	state   sidefile.State
	spooled []sidefile.Spooled
}

// disk is what outlives a process.
type disk struct {
	// wal[0] is synced, and the last is what the file shows.
	wal []version
	// cache holds every state saved since the machine started. A power loss may
	// leave any of them, or none.
	cache []saved

	// These are synced when written.
	identity sidefile.Identity
	floor    sidefile.Floor
	memory   election.Memory

	tails, gathered *tailStore

	// swapped says that the file has been replaced since it was last opened.
	swapped bool

	number int
	lost   bool
}

func (w *world) newWAL() cursor {
	w.wals++
	return cursor{salt: w.wals * saltsPerWAL}
}

func (w *world) newDisk(content *commit) *disk {
	start := w.newWAL()
	return &disk{wal: []version{{content, start}}, tails: w.newTailStore(), gathered: w.newTailStore(), number: int(w.wals)}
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
	d.tails.losePower()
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
	w.reach("failed persist")
	if w.chance(0.3) {
		write()
	}
	return errDisk
}

// A disk is the tracker's position.Database. The model never damages a file.

func (d *disk) HasWAL() bool                { return d.current().content != nil }
func (d *disk) WALEnd() (wal.Cursor, error) { return d.current().end.wal(), nil }
func (d *disk) Intact() bool                { return true }
func (d *disk) Baseline() sidefile.Baseline { return sidefile.Baseline{} }
func (d *disk) Inode() uint64               { return 1 }

// sideFiles is the tracker's position.Storage.
type sideFiles struct{ f *file }

func (s sideFiles) SaveIdentity(identity sidefile.Identity) error {
	return s.f.n.w.persist(func() { s.f.identity = identity })
}

func (s sideFiles) LastRun(id string) sidefile.LastRun {
	if len(s.f.cache) == 0 {
		return sidefile.LastRun{}
	}
	state := s.f.cache[len(s.f.cache)-1].state
	return sidefile.LastRun{State: state, Valid: state.ID == id}
}

func (s sideFiles) LoadSealed(state sidefile.State) ([]sidefile.Spooled, bool) {
	s.f.pageSums = state.Sum.CRC
	return s.f.cache[len(s.f.cache)-1].spooled, true
}

func (s sideFiles) SaveState(state sidefile.State, _ []uint32) {
	state.Sum = s.Sum()
	s.f.cache = append(s.f.cache, saved{state, s.f.tracker.Spooled()})
}

func (s sideFiles) DropState() error {
	s.f.cache = nil
	return nil
}

func (s sideFiles) Sum() batch.Sum    { return batch.Sum{CRC: s.f.pageSums} }
func (s sideFiles) PageCount() uint32 { return pageCount }

// Each saved state has its own copy of the spool, so these have nothing to do.

func (s sideFiles) RemoveSpooled(batch.Number) {}
func (s sideFiles) ClearSpool() error          { return nil }
func (s sideFiles) RescueSpool() error         { return nil }

func (s sideFiles) Floor() sidefile.Floor { return s.f.floor }
func (s sideFiles) DropFloor() error      { return s.SetFloor(0) }

func (s sideFiles) SetFloor(floor sidefile.Floor) error {
	s.f.floor = floor
	return nil
}
