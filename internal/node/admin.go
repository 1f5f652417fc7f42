package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/admin"
	"github.com/walrust-go/walrust/internal/query/feed"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// serveAdmin answers at the admin address. After a failure supervise runs it again.
func (r *leaseRunner) serveAdmin(ctx context.Context) error {
	o := r.options.Admin
	_ = r.shared.Admin.Store("") // any address fits
	if o.Listen == "" {
		<-ctx.Done()
		return nil
	}
	l, err := peer.Listen("tcp", o.Listen)
	if err != nil {
		return fmt.Errorf("the admin address is down, and replication goes on; free the address or change admin: %w", err)
	}
	_ = r.shared.Admin.Store(l.Addr().String())
	return admin.New(watched{r.node}, access.Tokens{ReadOnly: o.Token}).Serve(ctx, l)
}

func (n *node) adminAddress() (address string) {
	n.board.Control.Admin.Load(&address)
	return address
}

// Watch returns the node on which this process has opened the database called name.
// The result stays safe to use after the node has stopped.
func Watch(name string) (admin.Node, error) {
	registry.Lock()
	defer registry.Unlock()
	for _, n := range registry.nodes {
		if n.databases[name] != nil {
			n.pinned = true
			return watched{n}, nil
		}
	}
	return nil, fmt.Errorf("no database called %q is open", name)
}

// listing tells the process that serves the admin address of another's database.
type listing struct {
	Path, Name string
	Poll       time.Duration
}

func (n *node) listingPath(name string) string {
	return filepath.Join(n.dir, "databases", shortHash(name)+shortHash(name, ""))
}

// enlist needs no sync, because a listing matters only while its process lives.
func (d *Database) enlist() error {
	if d.node.options.Admin.Listen == "" && d.node.adminAddress() == "" {
		return nil
	}
	path := d.node.listingPath(d.options.Name)
	draft := fmt.Sprintf("%s.%d", path, os.Getpid())
	data, err := json.Marshal(listing{d.Path, d.options.Name, d.options.PollInterval})
	if err = cmp.Or(err, durable.MkdirAll(filepath.Dir(path))); err == nil {
		err = os.WriteFile(draft, data, 0o666)
	}
	if err == nil {
		err = os.Rename(draft, path)
	}
	return err
}

// watched implements admin.Node.
type watched struct{ *node }

// peek lends look the database of a listing, if a process of this node has it open.
func (n watched) peek(path string, look func(*Database)) (found bool) {
	var l listing
	if data, err := os.ReadFile(path); err != nil || json.Unmarshal(data, &l) != nil {
		return false
	}
	shm.Peek(ControlPath(l.Path), func(b *shm.Database) {
		var o owner
		if found = b.Owner.Load(&o) && o.NodeDir == n.dir && o.Name == l.Name; found {
			look(&Database{Path: l.Path, Control: b, NodeControl: n.board.Control, node: n.node, options: config.Database{Name: l.Name, PollInterval: l.Poll}})
		}
	})
	return found
}

// with lends look a database of any of the node's processes.
func (n watched) with(name string, look func(*Database)) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if d := n.databases[name]; d != nil {
		look(d)
		return true
	}
	return n.peek(n.listingPath(name), look)
}

func (n watched) Store() store.Store { return n.store }

func (n watched) Applied(name string) (lease election.Lease, txid uint64, err error) {
	if !n.with(name, func(d *Database) { txid = d.note().Shipped.TXID() }) {
		return lease, 0, feed.ErrClosed
	}
	return n.note().Lease, txid, nil
}

func (n watched) Report() admin.Report {
	note, shared := n.note(), n.board.Control
	r := admin.Report{Node: cmp.Or(note.Node, n.id), Lease: note.Lease, Counts: &shared.Counts, LagThreshold: n.options.Admin.LagThreshold,
		Leading: shared.Epoch.Load() != 0 && int64(now()) < shared.Deadline.Load()}
	for group := range shared.Shipped {
		r.Batches += shared.Shipped[group].Load()
	}
	add := func(d *Database) { r.Databases = append(r.Databases, d.report()) }
	own := map[string]string{}
	n.mu.Lock()
	for name := range n.databases {
		own[n.listingPath(name)] = name
	}
	n.mu.Unlock()
	for _, name := range own {
		n.with(name, add)
	}
	dir := filepath.Dir(n.listingPath(""))
	entries, _ := os.ReadDir(dir) // there is none without the admin option
	for _, e := range entries {
		if path := filepath.Join(dir, e.Name()); own[path] == "" && filepath.Ext(path) == "" {
			n.peek(path, add)
		}
	}
	slices.SortFunc(r.Databases, func(a, b admin.Database) int { return cmp.Compare(a.Name, b.Name) })
	return r
}

func (d *Database) report() admin.Database {
	s, note, b := d.status(), d.note(), d.Control
	if s.Role = "follower"; d.leading() {
		s.Role = "leader"
	}
	r := admin.Database{Name: s.Database, Status: s, Leading: s.Role == "leader", TXID: s.TXID,
		Lag: time.Duration(s.LagMillis) * time.Millisecond, UnshippedBytes: s.UnshippedBytes, InSync: s.InSync, SnapshotAt: s.SnapshotAt,
		Rescued: len(s.Rescued), Failing: s.LastError != "", Commits: b.Commits.Load(),
		RefusedNotLeader: b.RefusedNotLeader.Load(), RefusedBacklog: b.RefusedBacklog.Load(), AckMicros: b.AckWaits.Micros.Load()}
	for i := range r.Acks {
		r.Acks[i] = b.AckWaits.Buckets[i].Load()
	}
	if !note.Stepped || note.Refused || (!note.HasData && note.Error != "") {
		r.Unready = errNoData
	}
	return r
}

var errNoData = errors.New("a database has yet to get its data from the log")
