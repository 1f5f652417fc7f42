// Package volume keeps who a node is in the .walrust directory beside its databases, so that
// the node stays itself under a new host name, path or replica URL. It owns the default id,
// the choice of the node's own directory, and the node's record of its claims. Package node
// calls it at a process's first open, and the lease driver for each claim.
//
// Its one lock is a file lock on .walrust, under which the node's control block is opened.
package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// lockWait bounds the wait for other processes, each of which may be waiting for the bucket.
const lockWait = 30 * time.Second

// Volume is the locked .walrust of one directory of databases.
type Volume struct {
	dir  string // of the databases
	lock *os.File
}

// Lock makes the .walrust of dir if need be, and locks it until Unlock.
func Lock(dir string) (*Volume, error) {
	v := &Volume{dir: dir}
	if err := durable.MkdirAll(v.root()); err != nil {
		return nil, local.Unwritable(err)
	}
	// It serves all nodes in the directory, so it is as open as that directory.
	if outer, err := durable.Stat(dir); err == nil {
		durable.Widen(v.root(), outer, durable.WithFiles)
	}
	var err error
	if v.lock, err = os.Open(v.root()); err != nil {
		return nil, local.Unwritable(err)
	}
	for began := local.Now(); local.Now()-began < lockWait; time.Sleep(time.Millisecond) {
		// Any other error is from a file system that cannot lock a directory.
		if err := syscall.Flock(int(v.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			return v, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("another process is stuck opening %s: stop it, and try again", v.root()), v.lock.Close())
}

// Unlock ends the use of v.
func (v *Volume) Unlock() {
	_ = syscall.Flock(int(v.lock.Fd()), syscall.LOCK_UN) // a forked child may share the descriptor
	_ = v.lock.Close()
}

func (v *Volume) root() string { return filepath.Join(v.dir, ".walrust") }

// NodeDir returns the directory of the node with a replica URL and a node option, which may be empty.
func (v *Volume) NodeDir(replica, option string) string {
	return filepath.Join(v.root(), local.ShortHash(replica, option))
}

// nodeDirs lists the directories of the nodes that have run here.
func (v *Volume) nodeDirs() (dirs []string) {
	entries, _ := os.ReadDir(v.root()) // with none listed, the node is taken to be new
	for _, entry := range entries {
		if entry.IsDir() {
			dirs = append(dirs, filepath.Join(v.root(), entry.Name()))
		}
	}
	return dirs
}
