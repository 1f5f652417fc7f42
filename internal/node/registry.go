package node

import (
	"context"
	"fmt"
	"sync"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/admin"
	"github.com/walrust-go/walrust/internal/node/membership"
	"github.com/walrust-go/walrust/internal/node/status"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Shim is the shim's side of one database.
type Shim interface {
	// Connect opens a private connection, which passes no gate.
	Connect() (capture.Conn, error)
	// Stop makes this process's connections refuse commits from now on.
	Stop()
}

// registry holds the nodes and databases that this process has attached. Its lock guards
// the two maps, and serializes every attach, detach, open and close.
var registry = struct {
	sync.Mutex
	nodes     map[nodeKey]*node
	databases map[string]*Database // by path
}{nodes: map[nodeKey]*node{}, databases: map[string]*Database{}}

// Open makes a connection to the database at the absolute path, and returns once the node
// has its role and its data. It reports its own failure. newShim is called if the database
// is new to this process.
func Open(path string, options config.Options, newShim func(*Database) Shim) (*Conn, error) {
	d, err := acquire(path, options, newShim)
	if err != nil {
		report.Errorf("%s: %v", path, err)
		return nil, err
	}
	membership.AddNeed(d.Node, options.Need())
	if options.DurableReads {
		d.Control.DurableReaders.Store(true)
	}
	if err := d.awaitReady(); err != nil {
		if d.runner.Load() == nil { // else the runner has reported it
			report.Errorf("%s: %v", path, err)
		}
		abandon(d)
		return nil, err
	}
	return &Conn{DB: d, options: options.Connection}, nil
}

// acquire counts a new connection to the database, which it attaches if need be.
func acquire(path string, options config.Options, newShim func(*Database) Shim) (*Database, error) {
	registry.Lock()
	defer registry.Unlock()
	d := registry.databases[path]
	if d != nil && d.connections.Load() == 0 {
		// A database that only lingers gives way to other options, or to another file at its path.
		if d.Options != options.Database || d.Node.Options != options.Node || !d.inPlace() {
			if err := stop(context.Background(), []*Database{d}, false); err != nil {
				report.Errorf("%s: %v", path, err)
			}
			d = nil
		}
	}
	var err error
	if d == nil {
		d, err = attach(path, options, newShim)
	} else {
		err = d.checkOptions(options)
	}
	if err != nil {
		return nil, err
	}
	d.connections.Add(1)
	return d, nil
}

// abandon undoes acquire for an open that has failed.
func abandon(d *Database) {
	registry.Lock()
	defer registry.Unlock()
	remaining := d.connections.Add(-1)
	if remaining == 0 {
		_ = d.detach(false) // the cause of the failure matters more
	}
}

// Watch returns the node on which this process has opened the database called name.
// The result stays safe to use after the node has stopped.
func Watch(name string) (admin.Node, error) {
	registry.Lock()
	defer registry.Unlock()
	for _, n := range registry.nodes {
		if n.databases.get(name) != nil {
			n.keepMapped = true
			return status.AdminView{Node: n.Node, Own: &n.databases}, nil
		}
	}
	return nil, fmt.Errorf("no database called %q is open", name)
}
