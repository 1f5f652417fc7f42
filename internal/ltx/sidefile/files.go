package sidefile

import (
	"cmp"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Files is all of one database's side files, opened by the process that runs the
// database. Its methods are those of position.Storage.
type Files struct {
	Dir     Dir
	Cache   *Cache
	Spool   Spool
	Journal Journal
	Rescuer Rescuer

	control *shm.Database
}

// Open opens the side files of a database, deletes the scratch files of earlier runs,
// and returns the database's Identity. The caller closes Cache.
func Open(database string, control *shm.Database) (*Files, Identity, error) {
	dir := Dir{database}
	identity, err := loadIdentity(dir)
	if err != nil {
		return nil, Identity{}, err
	}
	cache, err := openCache(dir)
	if err != nil {
		return nil, Identity{}, err
	}
	_ = os.RemoveAll(dir.path(tempDir))
	return &Files{Dir: dir, Cache: cache, Spool: Spool{dir}, Journal: Journal{dir}, Rescuer: Rescuer{dir}, control: control}, identity, nil
}

// SaveIdentity replaces the identity, durably.
func (f *Files) SaveIdentity(identity Identity) error { return identity.save(f.Dir) }

// LastRun loads the saved state, for a database that belongs to the log with the given
// id. It must be called before SQLite touches the database.
func (f *Files) LastRun(id string) LastRun {
	state, whole := f.Cache.loadState()
	if !whole || state.ID != id {
		return LastRun{State: state}
	}
	now := StampsOf(f.Dir.database)
	walUntouched := state.Clean != nil && state.Clean.WAL == now.WAL
	replaced := state.Inode != 0 && state.Inode != now.Database.Inode
	return LastRun{State: state, Valid: true, KeptCommits: state.Unattended.keptCommits(now.Database),
		Unchanged: walUntouched && state.Clean.Database == now.Database, NotBySQLite: walUntouched || replaced}
}

// LoadSealed loads the spool and the checksums that state describes, and reports
// whether both are whole. The spool's pages make up for checksums that a crash kept
// from being saved.
func (f *Files) LoadSealed(state State) (spooled []Spooled, whole bool) {
	cache := f.Cache
	cache.loadSums(cmp.Or(state.Ahead.PageCount, state.Sealed.PageCount))
	cache.stale = cache.Sums.Total() != state.Sum
	spooled, err := f.Spool.load(state.Shipped, state.Sealed, func(pgno uint32, page []byte) error {
		if cache.stale && pgno <= state.Sealed.PageCount {
			cache.Sums.Set(pgno, batch.PageSum(pgno, page))
		}
		return nil
	})
	return spooled, err == nil && cache.Sums.Total() == state.Sum
}

// SaveState writes the state, and the checksums of new pages and of pgnos, which ascend.
func (f *Files) SaveState(state State, pgnos []uint32) { f.Cache.save(state, pgnos) }

// DropState makes the saved state unusable, durably.
func (f *Files) DropState() error { return f.Cache.drop() }

// Sum returns the total of the page checksums.
func (f *Files) Sum() batch.Sum { return f.Cache.Sums.Total() }

// PageCount returns the number of page checksums.
func (f *Files) PageCount() uint32 { return f.Cache.Sums.PageCount() }

// RemoveSpooled deletes one batch. A file that stays behind is never read again.
func (f *Files) RemoveSpooled(n batch.Number) { _ = os.Remove(f.Spool.path(n)) }

// ClearSpool deletes every spooled batch.
func (f *Files) ClearSpool() error { return os.RemoveAll(f.Dir.path(spoolDir)) }

// RescueSpool moves every spooled batch to the rescued files, durably.
func (f *Files) RescueSpool() error { return f.Spool.setAside() }

// Floor reads the floor.
func (f *Files) Floor() Floor { return loadFloor(f.Dir) }

// SetFloor replaces the floor, durably.
func (f *Files) SetFloor(floor Floor) error { return floor.save(f.Dir, f.control) }

// DropFloor removes the floor, durably. No writer raises it again until the control
// block counts batches.
func (f *Files) DropFloor() error { return dropFloor(f.Dir, f.control) }
