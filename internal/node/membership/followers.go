package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// Each follower keeps one stream open to the leader, apart from those of its databases:
// its watch. An open watch makes the follower a candidate member. The end of a watch
// tells the follower that the lease has changed, or that the leader has died.

// watchRequest opens a watch. Any later message asks the leader to read the lease.
type watchRequest struct {
	quorum.Member
	Joins bool `json:"joins"` // the follower asks to be a member
}

// watchReply answers the first watchRequest.
type watchReply struct {
	NotMember string `json:"not_member,omitempty"` // why the follower was turned down
}

// maxMemberBytes keeps a whole member set inside the lease's status in the control block.
const maxMemberBytes = 800

var errNotLeading = errors.New("that node does not hold the lease")

// Followers is the leader's side of the watches: the followers that could be members.
type Followers struct {
	node  *local.Node
	link  *link.Link
	lease *lease.Shared

	mu      sync.Mutex // guards watches; no other lock is taken under it
	watches map[*peer.Stream]quorum.Member
}

// NewFollowers returns an empty set.
func NewFollowers(node *local.Node, l *link.Link, shared *lease.Shared) *Followers {
	return &Followers{node: node, link: l, lease: shared, watches: map[*peer.Stream]quorum.Member{}}
}

// add replaces any older watch by the same node.
func (f *Followers) add(s *peer.Stream, m quorum.Member) {
	defer f.lease.Changed.Notify()
	f.mu.Lock()
	defer f.mu.Unlock()
	for other, older := range f.watches {
		if older.ID == m.ID {
			delete(f.watches, other)
		}
	}
	f.watches[s] = m
}

func (f *Followers) remove(s *peer.Stream) {
	defer f.lease.Changed.Notify()
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.watches, s)
}

// members returns as many of the followers as a member set can hold, by id.
func (f *Followers) members() (members []quorum.Member) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, m := range f.watches {
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b quorum.Member) int { return cmp.Compare(a.ID, b.ID) })
	return members[:min(len(members), quorum.MaxFollowers)]
}

// ServeWatch holds a follower's watch open for as long as this node's session holds the lease.
func (f *Followers) ServeWatch(ctx context.Context, s *peer.Stream) error {
	var request watchRequest
	if err := s.Expect(&request); err != nil {
		return err
	}
	view := f.lease.View()
	if view.Held == 0 {
		return errNotLeading
	}
	var reply watchReply
	m := request.Member
	if request.Joins && m.ID == s.From && m.ID != f.node.ID && len(m.ID+m.Disk+m.Address+m.Fingerprint+m.Zone) <= maxMemberBytes {
		// A member that a candidate could not reach would block the next failover.
		if err := f.checkReachable(ctx, m); err != nil {
			reply.NotMember = fmt.Sprintf("the leader cannot reach this node at %s, so it counts toward no quorum; set advertise: %v", m.Address, err)
		} else {
			f.add(s, m)
			defer f.remove(s)
		}
	}
	if err := s.Send(reply); err != nil {
		return err
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	defer s.Close()
	task.Go(&reader, func() {
		defer s.Close()
		for s.Expect(&watchRequest{}) == nil {
			f.node.RequestLeaseRead()
		}
	})
	for {
		changed := f.lease.Changed.Next()
		latest := f.lease.View().Lease
		if latest.SessionID != view.Lease.SessionID || latest.Released || !task.Sleep(ctx, changed, task.Forever) {
			return nil
		}
	}
}

// checkReachable connects back to a follower, at the address that it advertises.
func (f *Followers) checkReachable(ctx context.Context, m quorum.Member) error {
	ctx, cancel := context.WithTimeout(ctx, link.AnswerTimeout)
	defer cancel()
	s, err := f.link.Client.Open(ctx, m.Endpoint, link.RouteHello, "")
	if err != nil {
		return err
	}
	defer s.Close()
	var key quorum.Key
	if err := s.Expect(&key); err != nil {
		return err
	}
	if key != m.Key {
		return fmt.Errorf("node %.100s answers there", key.ID)
	}
	return nil
}
