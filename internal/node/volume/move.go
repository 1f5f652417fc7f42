package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// lookupTimeout bounds the read of the lease in FollowReplica.
const lookupTimeout = 2 * time.Second

// FollowReplica gives nodeDir the files that the node id kept under another URL of the same
// replica: its claims, and its tails, which may hold acknowledged commits. The lease in s shows
// which directory that is. If the lease cannot be read, the node's next start looks again.
//
// A copy of the replica has the same lease. So only a directory that has served this same
// database is moved, and another file that is opened on such a copy takes nothing.
func (v *Volume) FollowReplica(s store.Store, nodeDir, id, database string) error {
	idle := slices.DeleteFunc(v.nodeDirs(), func(dir string) bool {
		return dir == nodeDir || inUse(dir) || !hasServed(dir, database) || (readClaims(dir).Epoch == 0 && diskOf(dir) == "")
	})
	if len(idle) == 0 || inUse(nodeDir) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	lease, _, _ := election.ReadLease(ctx, s) // the zero lease names no directory
	isMember := func(dir string) bool {
		return slices.ContainsFunc(lease.Members, func(m quorum.Member) bool { return m.Key == quorum.Key{ID: id, Disk: diskOf(dir)} })
	}
	isHolder := func(dir string) bool {
		return lease.InstanceID == id && slices.Contains(readClaims(dir).Sessions, lease.SessionID)
	}
	for _, isNamed := range []func(string) bool{isMember, isHolder} {
		if isNamed(nodeDir) {
			return nil
		}
		if i := slices.IndexFunc(idle, isNamed); i >= 0 {
			return v.move(idle[i], nodeDir)
		}
	}
	return nil
}

// servedDir, in a node's directory, has an empty file for each database file that the node has opened.
const servedDir = "served"

func servedPath(nodeDir, database string) string {
	return filepath.Join(nodeDir, servedDir, local.FileNameOf(filepath.Base(database)))
}

// RecordServed notes that the node in nodeDir has opened the file at database.
func RecordServed(nodeDir, database string) error {
	path := servedPath(nodeDir, database)
	if err := durable.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	file, err := durable.OpenFile(path, os.O_RDONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	return file.Close()
}

// hasServed reports whether RecordServed was called for a database. Releases before 0.4.0 keep
// no such record, and their directory may have served any file that walrust has opened.
func hasServed(nodeDir, database string) bool {
	evidence := servedPath(nodeDir, database)
	if _, err := os.Stat(filepath.Dir(evidence)); errors.Is(err, os.ErrNotExist) {
		evidence = sidefile.DirPath(database)
	}
	_, err := os.Stat(evidence)
	return err == nil
}

// move renames a node's directory. One that is in the way is kept under another name, since a
// lease at some other URL may yet name it.
func (v *Volume) move(from, to string) error {
	err := os.Rename(to, fmt.Sprintf("%s.%d", to, time.Now().UnixNano()))
	if err == nil || errors.Is(err, os.ErrNotExist) {
		err = os.Rename(from, to)
	}
	if err != nil {
		return local.Unwritable(err)
	}
	return durable.SyncDir(v.root())
}

func inUse(nodeDir string) bool { return shm.InUse(local.NodeControlPath(nodeDir)) }

func diskOf(nodeDir string) string { return tail.DiskOf(local.TailsPath(nodeDir)) }
