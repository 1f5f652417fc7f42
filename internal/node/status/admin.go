package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/admin"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/query/feed"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/store"
)

// AdminView is a node, in all its processes, as the admin routes see it. admin.Node documents its methods.
type AdminView struct {
	Node *local.Node
	// Own are the databases of this process. Those of the others are found by their listings.
	Own local.Databases
}

var _ admin.Node = AdminView{}

// Serve answers at the node's admin address, if it has one, until ctx ends or it fails.
func (v AdminView) Serve(ctx context.Context) error {
	o := v.Node.Options.Admin
	_ = v.Node.Control.Admin.Store("") // any address fits
	if o.Listen == "" {
		<-ctx.Done()
		return nil
	}
	listener, err := peer.Listen("tcp", o.Listen)
	if err != nil {
		return fmt.Errorf("the admin address is down, and replication goes on; free the address or change admin: %w", err)
	}
	_ = v.Node.Control.Admin.Store(listener.Addr().String())
	return admin.New(v, access.Tokens{ReadOnly: o.Token}).Serve(ctx, listener)
}

func adminAddress(node *local.Node) (address string) {
	node.Control.Admin.Load(&address)
	return address
}

// Store implements admin.Node.
func (v AdminView) Store() store.Store { return v.Node.Store }

// Applied implements admin.Node.
func (v AdminView) Applied(name string) (lease election.Lease, txid uint64, err error) {
	found := v.with(name, func(db *local.Database) { txid = db.Status().Shipped.TXID() })
	if !found {
		return lease, 0, feed.ErrClosed
	}
	return v.Node.LeaseStatus().Lease, txid, nil
}

// with calls use if any process of the node has the named database open.
func (v AdminView) with(name string, use func(*local.Database)) (found bool) {
	return v.Own.With(name, use) || withListed(v.Node, listingPath(v.Node, name), use)
}

// Report implements admin.Node.
func (v AdminView) Report() admin.Report {
	status, control := v.Node.LeaseStatus(), v.Node.Control
	r := admin.Report{Node: cmp.Or(status.Node, v.Node.ID), Lease: status.Lease, Counts: &control.Counts,
		LagThreshold: v.Node.Options.Admin.LagThreshold,
		Leading:      control.Epoch.Load() != 0 && int64(local.Now()) < control.Deadline.Load()}
	for group := range control.Shipped {
		r.Batches += control.Shipped[group].Load()
	}
	add := func(db *local.Database) { r.Databases = append(r.Databases, reportOf(db)) }
	added := map[string]bool{} // by the path of the listing
	for _, name := range v.Own.Names() {
		added[listingPath(v.Node, name)] = true
		v.with(name, add)
	}
	for _, path := range listingPaths(v.Node) {
		if !added[path] {
			withListed(v.Node, path, add)
		}
	}
	slices.SortFunc(r.Databases, func(a, b admin.Database) int { return cmp.Compare(a.Name, b.Name) })
	return r
}

var (
	errNoData       = errors.New("a database has yet to get its data from the log")
	errRescuePaused = errors.New("a database has stopped following the log, because a program without walrust keeps writing it")
)

func reportOf(db *local.Database) admin.Database {
	s, file, control := Of(db), db.Status(), db.Control
	leading := db.Leading()
	s.Role = "follower"
	if leading {
		s.Role = "leader"
	}
	r := admin.Database{Name: s.Database, Status: s, Leading: leading, TXID: s.TXID,
		Lag: time.Duration(s.LagMillis) * time.Millisecond, UnshippedBytes: s.UnshippedBytes, InSync: s.InSync, SnapshotAt: s.SnapshotAt,
		Rescued: len(s.Rescued), Failing: s.LastError != "", Commits: control.Commits.Load(),
		RefusedNotLeader: control.RefusedNotLeader.Load(), RefusedBacklog: control.RefusedBacklog.Load(), AckMicros: control.AckWaits.Micros.Load()}
	for i := range r.Acks {
		r.Acks[i] = control.AckWaits.Buckets[i].Load()
	}
	if !file.Attempted || file.Refused || (!file.HasData && file.Error != "") {
		r.Unready = errNoData
	} else if file.RescuePaused {
		r.Unready = errRescuePaused
	}
	return r
}
