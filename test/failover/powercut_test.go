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

// platter remembers what has been synced under one directory, and so what a
// power cut must keep. It serves one goroutine at a time.
type platter struct {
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

// newPlatter takes all that is there now for synced.
func newPlatter(t *testing.T, root string) *platter {
	t.Helper()
	p := &platter{root: root, files: map[uint64][]byte{}, dirs: map[uint64]map[string]inode{}, pins: map[uint64]*os.File{}}
	t.Cleanup(func() {
		for _, pin := range p.pins {
			_ = pin.Close()
		}
	})
	require.OK(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error { return errors.Join(err, p.sync(path)) }))
	return p
}

func (p *platter) identify(path string) (inode, error) {
	file, err := os.Open(path)
	if err != nil {
		return inode{}, err
	}
	info, err := file.Stat()
	if err != nil {
		return inode{}, errors.Join(err, file.Close())
	}
	node := inode{number: info.Sys().(*syscall.Stat_t).Ino, isDir: info.IsDir()}
	if p.pins[node.number] != nil {
		return node, file.Close()
	}
	p.pins[node.number] = file
	return node, nil
}

func (p *platter) list(dir string) (map[string]inode, error) {
	entries, err := os.ReadDir(dir)
	names := map[string]inode{}
	for _, entry := range entries {
		if node, err := p.identify(filepath.Join(dir, entry.Name())); err == nil {
			names[entry.Name()] = node
		} else if !errors.Is(err, fs.ErrNotExist) { // another thread may be removing it
			return nil, err
		}
	}
	return names, err
}

func (p *platter) sync(path string) error {
	node, err := p.identify(path)
	if err == nil && node.isDir {
		p.dirs[node.number], err = p.list(path)
	} else if err == nil {
		p.files[node.number], err = os.ReadFile(path)
	}
	return err
}

// cut rewrites the directory as a crash could leave it. Files that keep their
// names keep their inodes, which walrust looks at.
func (p *platter) cut(t *testing.T, what loss, random *rand.Rand) {
	t.Helper()
	if what != loseNothing {
		root, err := p.identify(p.root)
		require.OK(t, err)
		p.cutDir(t, p.root, root, what, random)
	}
}

func (p *platter) cutDir(t *testing.T, dir string, self inode, what loss, random *rand.Rand) {
	t.Helper()
	require.OK(t, os.MkdirAll(dir, 0o755))
	names, err := p.list(dir)
	require.OK(t, err)
	if what == loseNames {
		for name, node := range names {
			if p.dirs[self.number][name] != node {
				require.OK(t, os.RemoveAll(filepath.Join(dir, name)))
			}
		}
		names = p.dirs[self.number]
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		path, node := filepath.Join(dir, name), names[name]
		if node.isDir {
			p.cutDir(t, path, node, what, random)
			continue
		}
		current, err := os.ReadFile(path)
		kept := p.files[node.number]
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
