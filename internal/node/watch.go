package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// Each follower keeps one stream open to the leader, apart from those of its
// databases. It makes the follower a member, and its end says that the lease has
// changed or the leader has.

// hello opens a watch. Any later message asks the leader to read the lease.
type hello struct {
	quorum.Member
	Joins bool `json:"joins"`
}

// presence is the followers that could be members.
type presence struct {
	mu      sync.Mutex
	watches map[*peer.Stream]quorum.Member
}

func (p *presence) set(s *peer.Stream, m quorum.Member, present bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.watches == nil {
		p.watches = map[*peer.Stream]quorum.Member{}
	}
	if delete(p.watches, s); present {
		for other, older := range p.watches {
			if older.ID == m.ID {
				delete(p.watches, other)
			}
		}
		p.watches[s] = m
	}
}

func (p *presence) members() (members []quorum.Member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range p.watches {
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b quorum.Member) int { return cmp.Compare(a.ID, b.ID) })
	return members[:min(len(members), quorum.MaxFollowers)]
}

var errNotLeading = errors.New("that node does not hold the lease")

// mostMemberBytes keeps a roster inside the lease's note.
const mostMemberBytes = 800

func (r *leaseRunner) serveWatch(ctx context.Context, s *peer.Stream) error {
	var h hello
	if err := s.Expect(&h); err != nil {
		return err
	}
	session := r.view.Load().Lease.SessionID
	if r.view.Load().Held == 0 {
		return errNotLeading
	}
	var reply greeting
	if h.Joins && h.ID == s.From && h.ID != r.id && len(h.ID+h.Disk+h.Address+h.Fingerprint+h.Zone) <= mostMemberBytes {
		// A member that a candidate could not reach would block the next failover.
		if err := r.greet(ctx, h.Member); err != nil {
			reply.NotMember = fmt.Sprintf("the leader cannot reach this node at %s, so it counts toward no quorum; set advertise: %v", h.Address, err)
		} else {
			r.presence.set(s, h.Member, true)
			r.moved.ring()
			defer r.moved.ring()
			defer r.presence.set(s, h.Member, false)
		}
	}
	if err := s.Send(reply); err != nil {
		return err
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	defer s.Close()
	assist(&reader, func() {
		defer s.Close()
		for s.Expect(&h) == nil {
			r.shared.ReadLease.Asked.Add(1)
			r.election.Notify()
		}
	})
	for {
		moved := r.moved.next()
		if lease := r.view.Load().Lease; lease.SessionID != session || lease.Released || !sleep(ctx, moved, time.Hour) {
			return nil
		}
	}
}

// greeting answers a hello.
type greeting struct {
	NotMember string `json:"not_member,omitempty"`
}

const greetTimeout = 2 * time.Second

func (r *leaseRunner) greet(ctx context.Context, m quorum.Member) error {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	s, err := r.link.client.Open(ctx, m.Endpoint, routeHello, "")
	if err != nil {
		return err
	}
	defer s.Close()
	var key quorum.Key
	if err = s.Expect(&key); err == nil && key != m.Key {
		err = fmt.Errorf("node %.100s answers there", key.ID)
	}
	return err
}

const (
	// redial is the first pause before a lost link is tried again.
	redial, slowestRedial = 25 * time.Millisecond, 2 * time.Second
	// goneAfter is how long the leader's port must refuse. It outlasts the takeover
	// by another process of the leader's node.
	goneAfter = 500 * time.Millisecond
	// rejoinEvery is how often a follower that was turned down as a member asks again.
	rejoinEvery = 5 * time.Second
)

// followable reports whether the lease names a leader to link to.
func (n *node) followable(lease election.Lease) bool {
	return !lease.Released && lease.Link.Address != "" && lease.Link != n.endpoint()
}

// watchLeader keeps the watch open, and draws the conclusions from its end.
func (r *leaseRunner) watchLeader(ctx context.Context) error {
	var linked election.Lease // the last that this node held, or had a watch open under
	var led bool
	var lostAt, refusedAt, lookAt time.Duration
	for {
		moved, view := r.moved.next(), r.view.Load()
		lease, pause := view.Lease, time.Hour
		if view.Held != 0 {
			linked = lease
		} else if led { // it looks out for its successor as its followers do
			lostAt, lookAt = now(), 0
		}
		led = view.Held != 0
		var err error
		if view.Held == 0 && r.followable(lease) {
			var opened bool
			if opened, err = r.watch(ctx, lease); opened {
				linked, lostAt, lookAt = lease, now(), 0
				moved = r.moved.next()
			}
			pause = min(max(redial, (now()-lostAt)/8), slowestRedial)
			if !linked.SameLeader(lease) && now()-lostAt > slowestRedial {
				lostAt, pause = now(), redial
				linked = election.Lease{SessionID: lease.SessionID, Link: lease.Link}
			}
		}
		if !peer.Refused(err) || !linked.SameLeader(lease) || linked.Epoch == 0 || !r.options.Link.FastFailover {
			refusedAt = 0
			r.gone.Store(nil)
		} else if refusedAt == 0 {
			refusedAt = now()
		} else if now()-refusedAt >= goneAfter && r.gone.Swap(&lease.SessionID) == nil {
			r.election.Notify()
		}
		// The next leader's claim is moments away, so read the lease ahead of its poll.
		if since := now() - lostAt; view.Held == 0 && linked.Epoch != 0 && linked.SameLeader(lease) && since < r.poll {
			if pause = min(pause, redial); now() >= lookAt {
				lookAt = now() + max(redial, since)
				r.election.Notify()
			}
		}
		if !sleep(ctx, moved, pause) {
			return nil
		}
	}
}

// watch returns when the stream ends, or the lease names another leader.
func (r *leaseRunner) watch(ctx context.Context, lease election.Lease) (opened bool, err error) {
	var helper sync.WaitGroup
	defer helper.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	streams, own := make(chan *peer.Stream, 1), r.member()
	assist(&helper, func() {
		defer cancel()
		var s *peer.Stream
		for asked := false; ctx.Err() == nil; {
			moved, latest := r.moved.next(), r.view.Load().Lease
			if !latest.SameLeader(lease) || latest.Released || own != r.member() {
				return
			}
			if wanted := latest.Successor == r.id; s != nil && wanted != asked {
				if asked = wanted; wanted && s.Send(hello{}) != nil {
					return
				}
			}
			select {
			case s = <-streams:
			case <-moved:
			case <-ctx.Done():
			}
		}
	})
	s, err := r.link.client.Open(ctx, lease.Link, routeWatch, "")
	if err != nil {
		return false, err
	}
	defer s.Close()
	var reply greeting
	if err = s.Send(hello{Member: own, Joins: own.Address != "" && r.options.Link.Upstream == ""}); err == nil {
		err = s.Expect(&reply)
	}
	if err != nil {
		return false, err
	}
	if streams <- s; reply.NotMember != "" {
		r.memberError.set(r, errors.New(reply.NotMember))
		defer time.AfterFunc(rejoinEvery, cancel).Stop()
	} else {
		r.memberError.set(r, nil)
	}
	return true, s.Expect(&reply)
}

func (r *leaseRunner) member() quorum.Member {
	return quorum.Member{Key: r.link.key, Endpoint: r.endpoint(), Zone: r.options.Link.Zone}
}
