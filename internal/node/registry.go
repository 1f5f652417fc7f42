// Package node runs replicated databases inside a host process. It owns the
// goroutines, and ties the elector, the shipper and the file to the boards that
// the commit gate reads.
//
// A node is one directory under one replica URL, in any number of processes.
// One process at a time runs its lease and one runs each of its databases, by
// file locks; the others ask through the boards.
package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Port is the shim's side of one database.
type Port interface {
	// Connect opens a private connection, which passes no gate.
	Connect() (capture.Conn, error)
	// Stop makes this process's connections refuse commits from now on.
	Stop()
}

// registry holds what this process has attached. A database lingers after its last
// connection closes, so that a connection per request costs no election.
var registry = struct {
	sync.Mutex
	nodes     map[nodeKey]*node
	databases map[string]*Database
}{nodes: map[nodeKey]*node{}, databases: map[string]*Database{}}

// Open joins the database at the absolute path, and returns once the node has its
// role and its data. It reports its own failure. newPort is called if the
// database is new to this process.
func Open(path string, options config.Options, newPort func(*Database) Port) (*Conn, error) {
	d, err := acquire(path, options, newPort)
	if err != nil {
		report.Errorf("%s: %v", path, err)
		return nil, err
	}
	d.node.want(options.Need())
	if options.DurableReads {
		d.Control.DurableReaders.Store(true)
	}
	if err := d.awaitReady(); err != nil {
		if d.runner.Load() == nil { // else the runner has reported it
			report.Errorf("%s: %v", path, err)
		}
		registry.Lock()
		defer registry.Unlock()
		if d.connections.Add(-1) == 0 {
			_ = d.detach(false) // the cause of the failure matters more
		}
		return nil, err
	}
	return &Conn{Database: d, Options: options.Connection}, nil
}

func acquire(path string, options config.Options, newPort func(*Database) Port) (*Database, error) {
	registry.Lock()
	defer registry.Unlock()
	d := registry.databases[path]
	if d != nil && d.connections.Load() == 0 {
		if d.options != options.Database || d.node.options != options.Node || !d.inPlace() {
			if err := stop(context.Background(), []*Database{d}, false); err != nil {
				report.Errorf("%s: %v", path, err)
			}
			d = nil
		}
	}
	if d == nil {
		var err error
		if d, err = attach(path, options, newPort); err != nil {
			return nil, err
		}
	} else if err := d.accepts(options); err != nil {
		return nil, err
	}
	d.connections.Add(1)
	return d, nil
}

// lingerFor is how long a database with no connection stays attached. The last
// database of a node stays for good, and so keeps the node's lease or its candidacy.
const lingerFor = 30 * time.Second

// linger starts or restarts that wait. The caller holds the registry.
func (d *Database) linger() {
	if d.lingering != nil {
		d.lingering.Reset(lingerFor)
		return
	}
	d.lingering = time.AfterFunc(lingerFor, func() {
		if err := report.Guard(d.expire); err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
	})
}

func (d *Database) expire() error {
	registry.Lock()
	defer registry.Unlock()
	switch {
	case d.connections.Load() > 0 || d.detached.Load():
		return nil
	case len(d.node.databases) == 1 || d.note().Tail > 0 || d.Control.Durable.Load() < d.Control.Commits.Load():
		d.linger()
		return nil
	}
	return d.detach(d.inPlace())
}

// inPlace reports whether the files that this process has open still have their names.
func (d *Database) inPlace() bool {
	file := d.runner.Load().opened()
	return file == nil || file.InPlace()
}

// Shutdown stops every node in this process: it refuses new commits, flushes, and
// abdicates where no other process of the node remains.
func Shutdown(ctx context.Context) error { return stopAll(ctx, false) }

// Exit is Shutdown for a process that is ending.
func Exit() error { return stopAll(context.Background(), true) }

func stopAll(ctx context.Context, exiting bool) error {
	registry.Lock()
	defer registry.Unlock()
	return stop(ctx, slices.Collect(maps.Values(registry.databases)), exiting)
}

// stop detaches databases, and retires the nodes that this leaves empty. It waits
// at most stopTimeout for the bucket and for other processes.
func stop(ctx context.Context, databases []*Database, exiting bool) error {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	byNode := map[*node][]*Database{}
	for _, d := range databases {
		d.port.Stop()
		byNode[d.node] = append(byNode[d.node], d)
	}
	failures := make(chan error, 2*len(databases)+len(byNode))
	var nodes sync.WaitGroup
	var detaching sync.Mutex // guards the registry among the goroutines below
	for n, stopping := range byNode {
		last := len(stopping) == len(n.databases)
		nodes.Go(func() {
			var flushes sync.WaitGroup
			for _, d := range stopping {
				flushes.Go(func() {
					if err := report.Guard(func() error { return d.flush(ctx) }); err != nil {
						failures <- fmt.Errorf("%s: %w", d.Path, err)
					}
				})
			}
			flushes.Wait()
			if last {
				failures <- report.Guard(func() error { return n.retire(ctx, exiting) })
			}
			// Each node is left as soon as it can be, since other processes wait for that.
			detaching.Lock()
			defer detaching.Unlock()
			for _, d := range stopping {
				failures <- report.Guard(func() error { return d.detach(d.inPlace()) })
			}
		})
	}
	nodes.Wait()
	close(failures)
	var all error
	for err := range failures {
		all = errors.Join(all, err)
	}
	return all
}
