package sidefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Identity says which log a database file belongs to. It is the only side file that
// must survive a power cut.
type Identity struct {
	Format int    `json:"format"`
	ID     string `json:"database_id"`
	// Epochs in which this file's node may have written the log, oldest first.
	Epochs []uint64 `json:"epochs"`
}

// loadIdentity returns the zero Identity for a missing or damaged file.
func loadIdentity(dir Dir) (Identity, error) {
	path := dir.path(identityFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return Identity{}, nil
	} else if err != nil {
		return Identity{}, err
	}
	var identity Identity
	if err := json.Unmarshal(data, &identity); err != nil {
		report.Errorf("%s is damaged, so the database will be compared with the log: %v", path, err)
		return Identity{}, nil
	}
	if identity.Format > formatVersion {
		return Identity{}, fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust",
			path, identity.Format, formatVersion)
	}
	return identity, nil
}

func (i Identity) save(dir Dir) error {
	i.Format = formatVersion
	if err := dir.ensure(); err != nil {
		return err
	}
	if err := os.RemoveAll(dir.path(restoredFile)); err != nil {
		return err
	}
	return durable.WriteJSON(dir.path(identityFile), i)
}
