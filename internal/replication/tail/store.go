package tail

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Store is the directory of a node's tails, with the promise that goes with them.
// Any number of the node's processes may use it.
type Store struct {
	dir      string
	promised *atomic.Uint64 // shared by those processes
	disk     string
}

var _ Promise = (*Store)(nil)

// promise is the shelf's one synced record.
type promise struct {
	Format int `json:"format"`
	// Disk is drawn anew if the record is lost, since the tails may be lost too.
	Disk  string `json:"disk"`
	Epoch uint64 `json:"epoch"`
}

// OpenStore opens or makes the shelf in dir.
func OpenStore(dir string, promised *atomic.Uint64) (*Store, error) {
	s := &Store{dir: dir, promised: promised}
	var err error
	s.disk, err = s.RaiseOnDisk(0)
	return s, err
}

// Disk returns the shelf's identity when it was opened.
func (s *Store) Disk() string { return s.disk }

// Epoch implements Promise.
func (s *Store) Epoch() uint64 { return s.promised.Load() }

// Raise implements Promise.
func (s *Store) Raise(epoch uint64) (err error) {
	if s.Epoch() < epoch {
		_, err = s.RaiseOnDisk(epoch)
	}
	return err
}

// RaiseOnDisk is Raise, and returns the shelf's identity as it is on disk now.
func (s *Store) RaiseOnDisk(epoch uint64) (disk string, err error) {
	if err := durable.MkdirAll(s.dir); err != nil {
		return "", err
	}
	lock, err := os.Open(s.dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	defer func() { _ = syscall.Flock(int(lock.Fd()), syscall.LOCK_UN) }() // a forked child may share the descriptor

	path := filepath.Join(s.dir, "promise.json")
	var p promise
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	known := json.Unmarshal(data, &p) == nil && p.Disk != ""
	if p.Format > formatVersion {
		return "", fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust", path, p.Format, formatVersion)
	}
	if !known {
		p = promise{Format: formatVersion, Disk: rand.Text()}
	}
	if epoch = max(epoch, s.Epoch()); !known || p.Epoch < epoch {
		p.Epoch = epoch
		if err := durable.WriteJSON(path, p); err != nil {
			return "", err
		}
	}
	s.promised.Store(p.Epoch)
	return p.Disk, nil
}

// Own returns the directory of the node's own tails, and Gathered that of the
// copies which it has taken as a candidate. Each has a Dir for each database.
func (s *Store) Own() Dir { return Dir(filepath.Join(s.dir, "own")) }

// Gathered is described at Own.
func (s *Store) Gathered() Dir { return Dir(filepath.Join(s.dir, "gathered")) }

// Of returns the directory of one database.
func (d Dir) Of(database string) Dir { return Dir(filepath.Join(string(d), database)) }
