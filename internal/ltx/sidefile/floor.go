package sidefile

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Floor counts the batches that the main file is known to hold whole, or is 0.
//
// A WAL's salt proves what a database holds only until SQLite empties the WAL and
// draws a new salt. The floor carries that proof on, through a power cut too.
type Floor uint64

const floorBytes = 16

// Holds reports whether the main file holds all of head, a batch that was cut from it.
func (f Floor) Holds(head batch.Info) bool {
	// A batch cut from an empty WAL was read from the main file itself.
	return f > 0 && (uint64(head.Last) < uint64(f) || head.WALFrame == 0)
}

// RaiseFloor durably records that the main file holds every batch sealed so far. The
// caller has the write lock on a WAL that is checkpointed and empty.
func RaiseFloor(database string, control *shm.Database) error {
	if batches := control.Batches.Load(); batches > control.Floor.Load() {
		return Floor(batches).save(Dir{database}, control)
	}
	return nil
}

func (f Floor) save(dir Dir, control *shm.Database) error {
	file, err := durable.OpenFile(dir.path(floorFile), os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	payload := binary.BigEndian.AppendUint64(nil, uint64(f))
	payload = binary.BigEndian.AppendUint64(payload, StampOf(dir.database).Inode)
	_, err = file.Write(frame(payload))
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil && control.Floor.Load() == 0 {
		err = durable.SyncDir(dir.root())
	}
	if err == nil {
		control.Floor.Store(uint64(f))
	}
	return err
}

// loadFloor returns 0 for a floor that is missing, damaged or of another main file.
func loadFloor(dir Dir) Floor {
	file, err := os.Open(dir.path(floorFile))
	if err != nil {
		return 0
	}
	defer file.Close()
	payload := unframe(file, floorBytes)
	if len(payload) != floorBytes || binary.BigEndian.Uint64(payload[8:]) != StampOf(dir.database).Inode {
		return 0
	}
	return Floor(binary.BigEndian.Uint64(payload))
}

func dropFloor(dir Dir, control *shm.Database) error {
	control.Batches.Store(0)
	control.Floor.Store(0)
	if err := os.Remove(dir.path(floorFile)); errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return durable.SyncDir(dir.root())
}
