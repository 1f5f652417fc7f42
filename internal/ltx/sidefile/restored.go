package sidefile

import (
	"encoding/json"
	"os"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Restored says that a database file was restored from a log in order to become a node's file,
// so that what is written to it before the node starts follows that state of the log.
type Restored struct {
	ID       string       `json:"database_id"`
	Checksum ltx.Checksum `json:"checksum"`
}

// restoredRecord ties Restored to one file, and to no copy or replacement of it.
type restoredRecord struct {
	Format int `json:"format"`
	Restored
	Inode uint64 `json:"inode"`
	Born  int64  `json:"born"`
}

func newRestoredRecord(database string, restored Restored) restoredRecord {
	return restoredRecord{formatVersion, restored, StampOf(database).Inode, BirthOf(database).Born}
}

// SaveRestored leaves the record beside a file that has just been restored. It lasts until the file has an Identity.
func SaveRestored(database string, restored Restored) error {
	if err := MakeDir(database); err != nil {
		return err
	}
	return durable.WriteJSON(Dir{database}.path(restoredFile), newRestoredRecord(database, restored))
}

// Restored returns what SaveRestored left for this very file, or the zero value.
func (f *Files) Restored() Restored {
	var record restoredRecord
	data, err := os.ReadFile(f.Dir.path(restoredFile))
	if err != nil || json.Unmarshal(data, &record) != nil || record != newRestoredRecord(f.Dir.database, record.Restored) {
		return Restored{}
	}
	return record.Restored
}
