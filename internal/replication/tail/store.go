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

// Store is the directory of a node's tails, with the node's Promise. Any number of the node's
// processes may use it at once.
type Store struct {
	dir      string
	promised *atomic.Uint64 // in the node's control block; written under a lock on dir
	disk     string         // promiseFile.Disk, as it was at OpenStore
}

var _ Promise = (*Store)(nil)

// promiseFile is the content of promise.json, which is synced at each change.
type promiseFile struct {
	Format int `json:"format"`
	// Disk identifies this store. It is drawn anew if the file is lost, since the tails may be
	// lost too.
	Disk  string `json:"disk"`
	Epoch uint64 `json:"epoch"`
}

// OpenStore opens or makes the store in dir.
func OpenStore(dir string, promised *atomic.Uint64) (*Store, error) {
	s := &Store{dir: dir, promised: promised}
	var err error
	s.disk, err = s.RaiseOnDisk(0)
	return s, err
}

func promisePath(dir string) string { return filepath.Join(dir, "promise.json") }

// readPromise returns the zero value for a missing or damaged file.
func readPromise(dir string) (saved promiseFile, err error) {
	data, err := os.ReadFile(promisePath(dir))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return saved, err
	}
	whole := json.Unmarshal(data, &saved) == nil
	if saved.Format > formatVersion {
		return saved, fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust", promisePath(dir), saved.Format, formatVersion)
	}
	if !whole {
		saved = promiseFile{}
	}
	return saved, nil
}

// DiskOf returns the identity of the store in dir, or "" if it has none.
func DiskOf(dir string) string {
	saved, _ := readPromise(dir)
	return saved.Disk
}

// RenewDisk gives the store in dir a new identity, and keeps its promise and its tails. No
// process may have the store open.
func RenewDisk(dir string) error {
	saved, err := readPromise(dir)
	if err != nil || saved.Disk == "" {
		return err
	}
	saved.Disk = rand.Text()
	return durable.WriteJSON(promisePath(dir), saved)
}

// Disk returns the store's identity when it was opened.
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

// RaiseOnDisk is Raise, and returns the store's identity as it is on disk now.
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

	saved, err := readPromise(s.dir)
	if err != nil {
		return "", err
	}
	known := saved.Disk != ""
	if !known {
		saved = promiseFile{Format: formatVersion, Disk: rand.Text()}
	}
	epoch = max(epoch, s.Epoch())
	if !known || saved.Epoch < epoch {
		saved.Epoch = epoch
		if err := durable.WriteJSON(promisePath(s.dir), saved); err != nil {
			return "", err
		}
	}
	s.promised.Store(saved.Epoch)
	return saved.Disk, nil
}

// Own returns the directory of the node's own tails. It has a Dir for each database.
func (s *Store) Own() Dir { return Dir(filepath.Join(s.dir, "own")) }

// Gathered returns the directory of the tails that the node, as a candidate, has copied from
// other members. It has a Dir for each database.
func (s *Store) Gathered() Dir { return Dir(filepath.Join(s.dir, "gathered")) }

// Of returns the directory of one database.
func (d Dir) Of(database string) Dir { return Dir(filepath.Join(string(d), database)) }
