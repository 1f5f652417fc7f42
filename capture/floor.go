package capture

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// A WAL's salt proves what a file holds only until SQLite empties the WAL and
// draws a new one. The floor carries that proof on through a power cut. It is one
// framed record, synced:
//
//	batches that the main file holds whole (8) | that file's inode (8)
const floorFile = "floor"

// RaiseFloor records that the main file holds every batch sealed so far. The
// caller has the write lock on a WAL that is checkpointed and empty.
func RaiseFloor(path string, b *shm.Database) error {
	if batches := b.Batches.Load(); batches > b.Floor.Load() {
		return setFloor(path, b, batches)
	}
	return nil
}

// lowerFloor keeps the floor from counting batches past head.
func (f *File) lowerFloor(head batch.Info) error {
	if f.floorHolds(head) {
		return setFloor(f.Path, f.Control, uint64(head.Last)+1)
	}
	return nil
}

func setFloor(path string, b *shm.Database, batches uint64) error {
	file, err := os.OpenFile(sidecar(SideDir(path)).path(floorFile), os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	_, err = file.Write(frame(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, batches), stampOf(path).Inode)))
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil && b.Floor.Load() == 0 {
		err = durable.SyncDir(SideDir(path))
	}
	if err == nil {
		b.Floor.Store(batches)
	}
	return err
}

// floorHolds reports whether the main file is known to hold all of head.
func (f *File) floorHolds(head batch.Info) bool {
	file, err := os.Open(f.dir.path(floorFile))
	if err != nil {
		return false
	}
	defer file.Close()
	const size = 16
	b := unframe(file, size)
	// A batch cut from an empty WAL was read from the main file itself.
	return len(b) == size && binary.BigEndian.Uint64(b[8:]) == stampOf(f.Path).Inode &&
		(uint64(head.Last) < binary.BigEndian.Uint64(b) || head.WALFrame == 0)
}

// dropFloor comes before the file moves to another place in the log.
func (f *File) dropFloor() error {
	f.Control.Batches.Store(0)
	f.Control.Floor.Store(0)
	if err := os.Remove(f.dir.path(floorFile)); errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return durable.SyncDir(string(f.dir))
}
