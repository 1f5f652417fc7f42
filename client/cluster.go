package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/store"
)

const (
	// maxLeaderFailures is how many failures in a row make the client read the lease again.
	maxLeaderFailures = 3
	// minPollInterval bounds the reads of the lease, however many calls are waiting.
	minPollInterval = 100 * time.Millisecond
	pollTimeout     = 10 * time.Second
	// followerPenalty is how long a follower gets no reads after it has failed.
	followerPenalty = election.Heartbeat
)

// node is where one attempt goes.
type node struct {
	address string
	// session is the session id of the lease under which the node leads, or empty for a
	// follower.
	session string
}

// cluster is what the bucket last said of the nodes. After its first read, the bucket is read
// in the background, so a call never waits for it.
type cluster struct {
	bucket store.Store
	ctx    context.Context // ends when the client is closed
	cancel context.CancelFunc
	polls  sync.WaitGroup

	mu           sync.Mutex // guards the fields below; never held during a request
	lease        election.Lease
	failures     int                  // of the lease's holder, in a row
	followers    []string             // their addresses
	nextFollower int                  // rotates through followers
	failedAt     map[string]time.Time // by follower's address
	pollError    error
	// polling is closed when the poll in progress ends, and nil if there is none.
	polling            chan struct{}
	polledAt, listedAt time.Time // when the lease, and the followers, were last read
}

func newCluster(bucket store.Store) *cluster {
	c := &cluster{bucket: bucket, failedAt: map[string]time.Time{}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

func (c *cluster) close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.polls.Wait()
}

var errClosed = errors.New("the client is closed")

// pick returns the leader or, for a read, each live follower in turn.
func (c *cluster) pick(ctx context.Context, read bool) (node, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	list := read && time.Since(c.listedAt) > election.Heartbeat
	if list || c.failures >= maxLeaderFailures || c.lease.SessionID == "" || c.lease.Released {
		first := c.lease.SessionID == "" || (read && c.listedAt.IsZero())
		if done := c.poll(list); done != nil && first {
			c.mu.Unlock()
			select {
			case <-done:
			case <-ctx.Done():
			}
			c.mu.Lock()
		}
	}
	if c.ctx.Err() != nil {
		return node{}, errClosed
	}
	for i := 0; read && i < len(c.followers); i++ {
		c.nextFollower = (c.nextFollower + 1) % len(c.followers)
		if address := c.followers[c.nextFollower]; time.Since(c.failedAt[address]) > followerPenalty {
			return node{address: address}, nil
		}
	}
	switch {
	case c.lease.SessionID == "" && c.pollError != nil:
		return node{}, c.pollError
	case c.lease.SessionID == "":
		return node{}, errors.New("there is no lease under the replica URL: check it, and start `walrust serve` there")
	}
	// A holder that has released the lease may still answer reads, and refuses writes.
	address, err := route.ParseAddress(c.lease.Address)
	if err != nil {
		c.failures++
		return node{}, fmt.Errorf("the leader is %s, and %w", c.lease.InstanceID, err)
	}
	return node{address: address.String(), session: c.lease.SessionID}, nil
}

// report records how an attempt went. weight is 0 for a success, and else how many failures it
// counts as.
func (c *cluster) report(n node, weight int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case n.session == "" && weight > 0:
		c.failedAt[n.address] = time.Now()
	case n.session != c.lease.SessionID:
	case weight == 0:
		c.failures = 0
	default:
		c.failures += weight
	}
}

// replaced reports whether n was picked as the leader and is now known not to be. It also
// starts a poll, so that the next call has a fresher answer.
func (c *cluster) replaced(n node) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n.session == "" {
		return false
	}
	c.poll(false)
	return n.session != c.lease.SessionID
}

// poll reads the lease in the background and, with list, the followers' registrations. It
// returns a channel that closes when that is done, or nil if it is too soon for another poll.
// The caller holds mu.
func (c *cluster) poll(list bool) <-chan struct{} {
	if c.polling != nil || c.ctx.Err() != nil || (!list && time.Since(c.polledAt) < minPollInterval) {
		return c.polling
	}
	c.polling = make(chan struct{})
	c.polls.Go(func() {
		ctx, cancel := context.WithTimeout(c.ctx, pollTimeout)
		defer cancel()
		lease, _, err := election.ReadLease(ctx, c.bucket)
		var registered []election.Registration
		listErr := err
		if err == nil && list {
			registered, listErr = election.FollowersOf(ctx, c.bucket, lease, time.Now())
		}

		c.mu.Lock()
		defer c.mu.Unlock()
		if err == nil {
			c.setLease(lease)
		}
		if list {
			c.listedAt = time.Now()
		}
		if list && listErr == nil {
			c.setFollowers(registered)
		}
		c.polledAt, c.pollError = time.Now(), err
		close(c.polling)
		c.polling = nil
	})
	return c.polling
}

func (c *cluster) setLease(lease election.Lease) {
	if lease.SessionID != c.lease.SessionID {
		c.failures, c.followers = 0, nil
		if !c.listedAt.IsZero() { // list again in a second, when the followers have registered anew
			c.listedAt = time.Now().Add(time.Second - election.Heartbeat)
		}
	}
	c.lease = lease
}

func (c *cluster) setFollowers(registered []election.Registration) {
	c.followers = nil
	for _, r := range registered {
		if address, err := route.ParseAddress(r.Address); err == nil {
			c.followers = append(c.followers, address.String())
		}
	}
	maps.DeleteFunc(c.failedAt, func(_ string, at time.Time) bool { return time.Since(at) > followerPenalty })
}
