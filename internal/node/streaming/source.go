package streaming

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file is how the receiver picks the node to stream from, and when it dials again.

const (
	// upstreamRetry is how often a follower that has fallen back on the leader looks for its upstream.
	upstreamRetry = 5 * time.Second
	// reportOutageAfter is how long a stream may be down, as it is at each failover, before that is reported.
	reportOutageAfter = 2 * time.Second
)

// source is a node that can send a stream.
type source struct {
	id       string
	endpoint quorum.Endpoint
}

// run keeps a stream open whenever another node leads, until ctx ends.
func (r *receiver) run(ctx context.Context) error {
	node := r.DB.Node
	var leader uint64 // the control block's LeaderChanges
	var lostAt time.Duration
	for ctx.Err() == nil {
		if latest := node.Control.LeaderChanges.Load(); latest != leader {
			leader, lostAt = latest, local.Now()
		}
		var err error
		pause := task.Forever
		if lease, ok := r.leaseToFollow(); ok {
			var opened bool
			opened, err = r.follow(ctx, leader, lease)
			if opened {
				lostAt, err = local.Now(), nil
			}
			pause = min(max(link.MinRedial, (local.Now()-lostAt)/2), link.MaxRedial)
		}
		if err == nil || local.Now()-lostAt > reportOutageAfter {
			r.publishSource("", err)
		}
		r.awaitLeaderChange(ctx, leader, pause)
	}
	return nil
}

func (r *receiver) leaseToFollow() (lease election.Lease, ok bool) {
	node := r.DB.Node
	if node.Control.Epoch.Load() != 0 {
		return lease, false
	}
	lease = node.LeaseStatus().Lease
	return lease, node.CanStreamFrom(lease)
}

// awaitLeaderChange returns when LeaderChanges has moved on from leader, after limit, or when ctx ends.
func (r *receiver) awaitLeaderChange(ctx context.Context, leader uint64, limit time.Duration) (changed bool) {
	node, deadline := r.DB.Node, local.Now()+limit
	for {
		wake := node.Work.Next() // other work notifies it too
		if node.Control.LeaderChanges.Load() != leader {
			return true
		}
		left := deadline - local.Now()
		if left <= 0 || !task.Sleep(ctx, wake, min(left, time.Second)) {
			return false
		}
	}
}

// follow streams from the upstream option's node, or else from the leader. It returns when the
// stream ends, the leader changes, or an upstream that had failed is back.
func (r *receiver) follow(ctx context.Context, leader uint64, lease election.Lease) (opened bool, err error) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	task.Go(&helpers, func() {
		defer cancel()
		for ctx.Err() == nil && !r.awaitLeaderChange(ctx, leader, task.Forever) {
		}
	})
	fromLeader := source{lease.InstanceID, lease.Link}
	upstream := r.DB.Node.Options.Link.Upstream
	if upstream == "" || upstream == lease.InstanceID || upstream == lease.Link.Address {
		return r.receive(ctx, fromLeader, nil)
	}
	fromUpstream, err := r.findUpstream(ctx, lease, upstream)
	if err == nil {
		opened, err = r.receive(ctx, fromUpstream, nil)
		if opened {
			return true, err
		}
	}
	task.Go(&helpers, func() {
		defer cancel()
		for task.Sleep(ctx, nil, upstreamRetry) && !r.upstreamAnswers(ctx, lease, upstream) {
		}
	})
	return r.receive(ctx, fromLeader, fmt.Errorf("upstream %s is not streaming, so this node streams from the leader: %w", upstream, err))
}

// findUpstream looks a follower up in the registrations, by its id or one of its addresses.
func (r *receiver) findUpstream(ctx context.Context, lease election.Lease, upstream string) (source, error) {
	ctx, cancel := context.WithTimeout(ctx, link.LookupTimeout)
	defer cancel()
	nodes, err := election.Registrations(ctx, r.DB.Node.Store)
	var newest election.Registration
	for _, n := range nodes {
		named := n.InstanceID == upstream || n.Link.Address == upstream || n.Address == upstream
		otherFollower := n.InstanceID != r.DB.Node.ID && n.InstanceID != lease.InstanceID
		if named && otherFollower && n.Link.Address != "" && n.LastSeen.After(newest.LastSeen) {
			newest = n
		}
	}
	if err == nil && newest.InstanceID == "" {
		err = errors.New("no other follower with a listen option has that id or address")
	}
	return source{newest.InstanceID, newest.Link}, err
}

func (r *receiver) upstreamAnswers(ctx context.Context, lease election.Lease, upstream string) bool {
	from, err := r.findUpstream(ctx, lease, upstream)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, link.AnswerTimeout)
	defer cancel()
	stream, err := r.Link.Client.Open(ctx, from.endpoint, link.RouteStream, r.DB.Options.Name)
	if err != nil {
		return false
	}
	defer stream.Close()
	return stream.Send(subscription{Holdings: r.Tail.Holdings(), Cascade: true}) == nil && stream.Expect(&tail.Status{}) == nil
}

// publishSource shows the node that the database streams from, or "", and any failure of the link.
func (r *receiver) publishSource(id string, err error) {
	if id == "" && err != nil {
		err = fmt.Errorf("no stream, so following by the bucket: %w", err)
	}
	if latest := r.Status.Latest(); latest.Source == id && latest.LinkError == "" && err == nil {
		return
	}
	text := r.reporter.Set(r.DB.Path, err)
	r.Status.Update(func(status *local.DatabaseStatus) { status.Source, status.LinkError = id, text })
}
