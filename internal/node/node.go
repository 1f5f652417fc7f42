package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/node/volume"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/counted"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// maxCompactions is how many of a node's logs one process compacts at once, which bounds its memory.
const maxCompactions = 2

// nodeKey tells nodes apart: by the node option if there is one, and else by their directory.
type nodeKey struct{ replica, id, dir string }

// node is this process's part in one node, from its first database until its last has gone.
type node struct {
	*local.Node
	key         nodeKey
	joinedAt    time.Duration
	link        *link.Link // nil without one
	databases   databaseSet
	compactions chan struct{} // database.Config's Compactions
	hurryAt     atomic.Int64  // when a waiting writer may next ask for a read of the lease

	// The registry's lock guards the rest.
	cancel  context.CancelFunc
	workers sync.WaitGroup
	// keepMapped says that something may read the control block after the node has been left.
	keepMapped bool
	candidacy  candidacyState
}

// joinNode returns the node of the database at path. The caller holds the registry's lock.
func joinNode(path string, options config.Options) (*node, error) {
	dir := filepath.Dir(path)
	key := nodeKey{replica: options.Replica.String(), id: options.ID}
	if key.id == "" {
		key.dir = dir
	}
	if n := registry.nodes[key]; n != nil {
		return n, errors.Join(n.checkOptions(options.Node), makeNodeDir(n.Dir, path))
	}
	shared, err := openLocalNode(key, path, options)
	if err != nil {
		return nil, err
	}
	n := &node{Node: shared, key: key, joinedAt: local.Now(), compactions: make(chan struct{}, maxCompactions), cancel: func() {}}
	if options.Link.On() {
		n.link, err = link.Open(shared)
		if err != nil {
			return nil, errors.Join(err, n.Region.Close(), n.Region.Unmap())
		}
	}
	n.Election, n.Work, n.Progress = shm.NewNotifier(&n.Control.Election), shm.NewNotifier(&n.Control.Work), shm.NewNotifier(&n.Control.Progress)
	registry.nodes[key] = n
	return n, nil
}

// openLocalNode opens the node's store, finds out who the node is, and maps its control block.
func openLocalNode(key nodeKey, path string, options config.Options) (*local.Node, error) {
	bucket, err := options.Replica.Open(context.Background())
	if err != nil {
		return nil, err
	}
	v, err := volume.Lock(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer v.Unlock()
	n := &local.Node{ID: options.ID, Dir: v.NodeDir(key.replica, key.id), Replica: key.replica, Options: options.Node,
		LeasePoll: min(options.PollInterval, options.LeaseTTL/5)}
	if options.ID == "" {
		if n.ID, err = v.DefaultID(n.Dir); err != nil {
			return nil, err
		}
	}
	if err := v.FollowReplica(bucket, n.Dir, n.ID, path); err != nil {
		return nil, err
	}
	if err := makeNodeDir(n.Dir, path); err != nil {
		return nil, local.Unwritable(err)
	}
	n.Region, err = shm.Open[shm.Node](local.NodeControlPath(n.Dir))
	if err != nil {
		return nil, local.Unwritable(err)
	}
	n.Control = n.Region.Control
	n.Store = counted.New(bucket, &n.Control.Counts.Store)
	if options.ID == "" && options.Link.On() {
		if err := v.SeparateFromOriginal(n); err != nil {
			return nil, errors.Join(local.Unwritable(err), n.Region.Close(), n.Region.Unmap())
		}
	}
	return n, nil
}

// start runs the lease, or stands by to. It is called for the node's first database and not
// by joinNode, so that an open which is refused leaves nothing in the bucket.
func (n *node) start() {
	var ctx context.Context
	ctx, n.cancel = context.WithCancel(context.Background())
	n.joinCandidacy()
	n.RunsLease.Store(n.Region.TryRun())
	task.SuperviseWhen(ctx, &n.workers, "the lease of "+n.Replica, n.Region.TryRun, n.runLease)
}

// checkOptions compares the options of a new database with those that the node runs with.
func (n *node) checkOptions(options config.Node) error {
	if options.Role != n.Options.Role || options.Replica != n.Options.Replica || options.Link != n.Options.Link {
		return fmt.Errorf("node %s is already open with another role, endpoint, region or options of the peer link: "+
			"use the same ones, or make this a separate node with the node option", n.ID)
	}
	if options != n.Options {
		report.Errorf("node %s is already open, and keeps the address, lease_ttl, renew_interval and admin options that it was opened with", n.ID)
	}
	return nil
}

// leaveIfEmpty ends this process's part in a node with no databases left. The caller holds the registry's lock.
func (n *node) leaveIfEmpty() error {
	if n.databases.count() > 0 {
		return nil
	}
	delete(registry.nodes, n.key)
	n.cancel()
	n.workers.Wait()
	store.Close(n.Store)
	if n.Region.Alone() {
		n.Control.Epoch.Store(0)
	}
	for _, notifier := range []*shm.Notifier{n.Election, n.Work, n.Progress} {
		notifier.Close()
	}
	if n.link != nil {
		n.link.Close()
	}
	if n.keepMapped {
		return n.Region.Close()
	}
	return errors.Join(n.Region.Close(), n.Region.Unmap())
}
