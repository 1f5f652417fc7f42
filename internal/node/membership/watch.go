package membership

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// rejoinEvery is how often a follower that was turned down as a member asks again.
const rejoinEvery = 5 * time.Second

// Watcher is the follower's side of the watch.
type Watcher struct {
	Node  *local.Node
	Link  *link.Link
	Lease *lease.Shared
}

// Run keeps a watch open whenever another node leads, and acts on its end, until ctx ends.
func (w Watcher) Run(ctx context.Context) error {
	detector := failureDetector{fastFailover: w.Node.Options.Link.FastFailover, leasePoll: w.Node.LeasePoll}
	for {
		changed, view := w.Lease.Changed.Next(), w.Lease.View()
		result := notDialed
		if view.Held == 0 && w.Node.CanStreamFrom(view.Lease) {
			result = w.watch(ctx, view.Lease)
		}
		if result == watchEnded {
			changed = w.Lease.Changed.Next()
		}
		var v verdict
		detector, v = detector.step(*view, result, local.Now())
		if v.leaderDead {
			w.Lease.DeclareDead(view.Lease.SessionID)
		} else {
			w.Lease.ClearDead()
		}
		if v.readLease {
			w.Node.Election.Notify()
		}
		if !task.Sleep(ctx, changed, v.pause) {
			return nil
		}
	}
}

// watch returns when the stream ends, or the lease names another leader.
func (w Watcher) watch(ctx context.Context, leader election.Lease) watchResult {
	var helper sync.WaitGroup
	defer helper.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	opened, self := make(chan *peer.Stream, 1), w.Link.Member()
	task.Go(&helper, func() {
		defer cancel()
		w.followLease(ctx, leader, self, opened)
	})
	s, err := w.Link.Client.Open(ctx, leader.Link, link.RouteWatch, "")
	if err != nil {
		return failedWatch(err)
	}
	defer s.Close()
	if err := s.Send(watchRequest{Member: self, Joins: self.Address != "" && w.Node.Options.Link.Upstream == ""}); err != nil {
		return failedWatch(err)
	}
	var reply watchReply
	if err := s.Expect(&reply); err != nil {
		return failedWatch(err)
	}
	opened <- s
	if reply.NotMember != "" {
		w.Lease.JoinError.Set(errors.New(reply.NotMember))
		defer time.AfterFunc(rejoinEvery, cancel).Stop()
	} else {
		w.Lease.JoinError.Set(nil)
	}
	_ = s.Expect(&reply) // the leader sends no more, so this waits for the stream to end
	return watchEnded
}

func failedWatch(err error) watchResult {
	if peer.Refused(err) {
		return portRefused
	}
	return dialFailed
}

// followLease returns when the watch is out of date: the lease names another leader, or this
// node's endpoint has changed. Meanwhile, when the lease asks for a handover to this node, it
// tells the leader to read the lease, which it would otherwise do only at its next renewal.
func (w Watcher) followLease(ctx context.Context, leader election.Lease, self quorum.Member, opened <-chan *peer.Stream) {
	var s *peer.Stream
	leaderTold := false
	for ctx.Err() == nil {
		changed, latest := w.Lease.Changed.Next(), w.Lease.View().Lease
		if !latest.SameLeader(leader) || latest.Released || self != w.Link.Member() {
			return
		}
		isSuccessor := latest.Successor == w.Node.ID
		if s != nil && isSuccessor != leaderTold {
			leaderTold = isSuccessor
			if isSuccessor && s.Send(watchRequest{}) != nil {
				return
			}
		}
		select {
		case s = <-opened:
		case <-changed:
		case <-ctx.Done():
		}
	}
}
