package membership

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// KeepRegistered writes the node's registration while it follows, and removes it when the node
// leads or its last process stops. It acts at each heartbeat and each value from outdated.
func KeepRegistered(ctx context.Context, node *local.Node, databases local.Databases, outdated <-chan struct{}) error {
	var reporter report.Once
	// An earlier run may have left a registration, so the first promotion removes one.
	registered, mayBeRegistered := false, true
	for task.Sleep(ctx, outdated, election.Heartbeat) {
		var err error
		// A stop does not cut the request off, or it could land after the removal below.
		request, cancel := task.Outlive(ctx)
		session, leading := node.LeaseStatus().Lease.SessionID, node.Control.Epoch.Load() != 0
		switch {
		case !leading && session != "" && !node.Retiring.Load():
			registered, mayBeRegistered = true, true
			err = election.Register(request, node.Store, registration(node, databases, session))
		case leading && mayBeRegistered:
			// One try: where deletes are denied, the registration goes stale instead.
			registered, mayBeRegistered = false, false
			err = election.Deregister(request, node.Store, node.ID)
		}
		cancel()
		if ctx.Err() == nil {
			reporter.Set("update the registration of node "+node.ID, err)
		}
	}
	if registered && node.Region.Alone() {
		request, cancel := task.Outlive(ctx)
		defer cancel()
		_ = election.Deregister(request, node.Store, node.ID) // it goes stale otherwise
	}
	return nil
}

func registration(node *local.Node, databases local.Databases, leaderSession string) election.Registration {
	r := election.Registration{InstanceID: node.ID, Address: node.Options.Address, Candidate: node.Options.Role != config.RoleFollower,
		Link: node.Endpoint(), Zone: node.Options.Link.Zone, LeaderSessionID: leaderSession, LastSeen: time.Now().UTC(),
		Databases: map[string]election.Progress{}}
	if node.Withdrawn() {
		r.Candidate, r.Withdrawn = false, true
	}
	for _, name := range databases.Names() {
		databases.With(name, func(db *local.Database) {
			status := db.Status()
			lagMillis := db.Lag(status).Milliseconds()
			r.Databases[name] = election.Progress{TXID: max(status.Shipped.TXID(), status.Ahead.TXID()), LagMillis: lagMillis}
			r.LagMillis = max(r.LagMillis, lagMillis)
		})
	}
	return r
}
