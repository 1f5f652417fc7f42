package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// fsyncGroup lets the commits of one process share syncs of the WAL, with durability=fsync.
type fsyncGroup struct {
	mu      sync.Mutex    // guards the fields below, and is not held during a sync
	running chan struct{} // closed when the sync in progress ends
	synced  uint64        // the serial of the last commit that is on disk
	// failure is final: the kernel may drop the pages that it failed to write, and
	// report success next time.
	failure error
}

// await returns once a sync that began after the commit with this serial has ended.
func (g *fsyncGroup) await(path string, control *shm.Database, serial uint64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.failure == nil && g.synced < serial {
		if running := g.running; running != nil {
			g.mu.Unlock()
			<-running
			g.mu.Lock()
			continue
		}
		wal, err := os.Open(path + "-wal")
		if errors.Is(err, os.ErrNotExist) {
			return nil // a file's first transaction has no WAL, and the shim has synced it
		} else if err != nil {
			return err
		}
		g.running = make(chan struct{})
		commits, first := control.Commits.Load(), g.synced == 0
		g.mu.Unlock()
		err = errors.Join(wal.Sync(), wal.Close())
		if first { // the WAL's name must be on disk too
			err = errors.Join(err, durable.SyncDir(filepath.Dir(path)))
		}
		g.mu.Lock()
		close(g.running)
		g.running, g.synced = nil, commits
		if err != nil {
			g.failure = fmt.Errorf("the disk failed a sync, so restart the application: %w", err)
		}
	}
	return g.failure
}
