package node

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// farewellTimeout bounds each request that a stopping node still makes.
const farewellTimeout = time.Second

// heartbeat keeps the node registered while it follows.
func (n *node) heartbeat(ctx context.Context, changed <-chan struct{}) error {
	var trouble report.Once
	// An earlier run may have left a registration, so the first promotion removes one.
	registered, mayBeRegistered := false, true
	for sleep(ctx, changed, election.Heartbeat) {
		var err error
		// A request is not cut off by a stop, or it could land after the removal.
		request, cancel := outlive(ctx)
		if session := n.note().Lease.SessionID; n.board.Control.Epoch.Load() == 0 && session != "" && !n.retiring.Load() {
			registered, mayBeRegistered = true, true
			err = election.Register(request, n.store, n.registration(session))
		} else if n.board.Control.Epoch.Load() != 0 && mayBeRegistered {
			// One try: where deletes are denied, the registration goes stale instead.
			registered, mayBeRegistered = false, false
			err = election.Deregister(request, n.store, n.id)
		}
		cancel()
		if ctx.Err() == nil {
			trouble.Set("update the registration of node "+n.id, err)
		}
	}
	if !registered || !n.board.Alone() {
		return nil
	}
	request, cancel := outlive(ctx)
	defer cancel()
	_ = election.Deregister(request, n.store, n.id) // it goes stale otherwise
	return nil
}

// outlive returns a context that ends farewellTimeout after ctx does.
func outlive(ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(farewellTimeout, cancel) })
	return longer, func() { stop(); cancel() }
}

func (n *node) registration(session string) election.Registration {
	r := election.Registration{InstanceID: n.id, Address: n.options.Address, Candidate: n.options.Role != config.RoleFollower,
		Link: n.endpoint(), Zone: n.options.Link.Zone, LeaderSessionID: session, LastSeen: time.Now().UTC(), Databases: map[string]election.Progress{}}
	n.mu.Lock()
	defer n.mu.Unlock()
	for name, d := range n.databases {
		note := d.note()
		lag := d.lag(note).Milliseconds()
		r.Databases[name], r.LagMillis = election.Progress{TXID: max(note.Shipped.TXID(), note.Ahead.TXID()), LagMillis: lag}, max(r.LagMillis, lag)
	}
	return r
}
