package failover

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

// loss says what a crash takes from the disk.
type loss string

const (
	// loseNothing is the death of a process: the kernel keeps what it wrote.
	loseNothing loss = "kill"
	// loseData returns each file to its last sync, and keeps all names.
	loseData loss = "unsynced-data"
	// loseNames also returns each directory to its last sync.
	loseNames loss = "unsynced-names"
	// loseSomeBlocks keeps all names, and each unsynced block or not by chance.
	loseSomeBlocks loss = "some-blocks"
)

var losses = []loss{loseNothing, loseData, loseNames, loseSomeBlocks}

const blockBytes = 4096

// syncedDisk remembers what has been synced under one directory, and so what a
// power cut must keep. It serves one goroutine at a time.
type syncedDisk struct {
	root  string
	files map[uint64][]byte           // by inode
	dirs  map[uint64]map[string]inode // by inode
	// pins keep the file system from giving a remembered inode to a new file.
	pins map[uint64]*os.File
}

type inode struct {
	number uint64
	isDir  bool
}

// newSyncedDisk counts everything that is under root now as synced.
func newSyncedDisk(t *testing.T, root string) *syncedDisk {
	t.Helper()
	d := &syncedDisk{root: root, files: map[uint64][]byte{}, dirs: map[uint64]map[string]inode{}, pins: map[uint64]*os.File{}}
	t.Cleanup(func() {
		for _, pin := range d.pins {
			_ = pin.Close()
		}
	})
	require.OK(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error { return errors.Join(err, d.sync(path)) }))
	return d
}

func (d *syncedDisk) identify(path string) (inode, error) {
	file, err := os.Open(path)
	if err != nil {
		return inode{}, err
	}
	info, err := file.Stat()
	if err != nil {
		return inode{}, errors.Join(err, file.Close())
	}
	node := inode{number: info.Sys().(*syscall.Stat_t).Ino, isDir: info.IsDir()}
	if d.pins[node.number] != nil {
		return node, file.Close()
	}
	d.pins[node.number] = file
	return node, nil
}

func (d *syncedDisk) list(dir string) (map[string]inode, error) {
	entries, err := os.ReadDir(dir)
	names := map[string]inode{}
	for _, entry := range entries {
		if node, err := d.identify(filepath.Join(dir, entry.Name())); err == nil {
			names[entry.Name()] = node
		} else if !errors.Is(err, fs.ErrNotExist) { // another thread may be removing it
			return nil, err
		}
	}
	return names, err
}

func (d *syncedDisk) sync(path string) error {
	node, err := d.identify(path)
	if err == nil && node.isDir {
		d.dirs[node.number], err = d.list(path)
	} else if err == nil {
		d.files[node.number], err = os.ReadFile(path)
	}
	return err
}

// powerCut rewrites the directory as a crash could leave it. Files that keep their
// names keep their inodes, which walrust looks at.
func (d *syncedDisk) powerCut(t *testing.T, what loss, random *rand.Rand) {
	t.Helper()
	if what != loseNothing {
		root, err := d.identify(d.root)
		require.OK(t, err)
		d.powerCutDir(t, d.root, root, what, random)
	}
}

func (d *syncedDisk) powerCutDir(t *testing.T, dir string, self inode, what loss, random *rand.Rand) {
	t.Helper()
	require.OK(t, os.MkdirAll(dir, 0o755))
	names, err := d.list(dir)
	require.OK(t, err)
	if what == loseNames {
		for name, node := range names {
			if d.dirs[self.number][name] != node {
				require.OK(t, os.RemoveAll(filepath.Join(dir, name)))
			}
		}
		names = d.dirs[self.number]
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		path, node := filepath.Join(dir, name), names[name]
		if node.isDir {
			d.powerCutDir(t, path, node, what, random)
			continue
		}
		current, err := os.ReadFile(path)
		kept := d.files[node.number]
		if what == loseSomeBlocks {
			kept = mixBlocks(kept, current, random)
		}
		if err != nil || !slices.Equal(kept, current) {
			require.OK(t, os.WriteFile(path, kept, 0o644))
		}
	}
}

func mixBlocks(synced, current []byte, random *rand.Rand) []byte {
	mixed := make([]byte, len([][]byte{synced, current}[random.IntN(2)]))
	copy(mixed, synced)
	for at := 0; at < min(len(mixed), len(current)); at += blockBytes {
		if random.IntN(2) == 0 {
			copy(mixed[at:], current[at:min(at+blockBytes, len(current))])
		}
	}
	return mixed
}
