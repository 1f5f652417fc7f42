package node

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/membership"
	"github.com/walrust-go/walrust/internal/node/status"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
)

// runLease runs the lease driver, and with it everything that a node has only one of.
func (n *node) runLease(ctx context.Context) error {
	shared := lease.NewShared(n.Node)
	driver := lease.NewDriver(n.Node, shared)
	followers := membership.NewFollowers(n.Node, n.link, shared)
	members := membership.NewHost(n.Node, n.link, shared, followers)
	n.RunsLease.Store(true)

	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	start := func(work func(context.Context) error) { task.Supervise(ctx, &workers, "node "+n.ID, work) }
	if n.link != nil {
		// The port is bound before the first claim, so that the lease names it.
		listener, err := n.link.Bind()
		shared.ListenError.Set(err)
		if n.Options.Link.Listen != "" {
			server := linkServer{node: n, lease: shared, followers: followers}
			task.Go(&workers, func() { server.run(ctx, listener) })
		}
		start(membership.Watcher{Node: n.Node, Link: n.link, Lease: shared}.Run)
	}
	start(members.Run)
	start(func(ctx context.Context) error { return status.LogNodeEvents(ctx, n.Node, shared) })
	start(status.AdminView{Node: n.Node, Own: &n.databases}.Serve)
	start(func(ctx context.Context) error {
		return membership.KeepRegistered(ctx, n.Node, &n.databases, shared.Reregister)
	})
	driver.Run(ctx, members.AllShipped)
	return nil
}

// rebindEvery is how often a node tries again to bind a port that is taken.
const rebindEvery = 500 * time.Millisecond

// linkServer hands each request on the peer link to the part of the node that answers it.
type linkServer struct {
	node      *node
	lease     *lease.Shared
	followers *membership.Followers
}

// run serves on listener until ctx ends. If listener is nil, it first keeps trying to bind.
func (s linkServer) run(ctx context.Context, listener net.Listener) {
	for listener == nil {
		if !task.Sleep(ctx, nil, rebindEvery) {
			return
		}
		var err error
		listener, err = s.node.link.Bind()
		s.lease.ListenError.Set(err)
		if listener != nil { // the lease and the registration can now name the endpoint
			s.node.RequestLeaseRead()
			s.lease.RequestRegistration()
		}
	}
	s.node.link.Serve(ctx, listener, s.route)
}

func (s linkServer) route(ctx context.Context, route, database string, stream *peer.Stream) error {
	n := s.node
	switch route {
	case link.RouteHello:
		return stream.Send(n.link.Key)
	case link.RouteWatch:
		return s.followers.ServeWatch(ctx, stream)
	case link.RouteGather:
		return membership.ServeGather(n.Node, n.link, s.lease, stream)
	case link.RouteStream:
		if d := n.databases.get(database); d != nil {
			if runner := d.runner.Load(); runner != nil {
				return runner.ServeStream(ctx, stream)
			}
		}
		return n.link.RelayStream(ctx, database, stream)
	}
	return fmt.Errorf("unknown request %.40q", route)
}
