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
	// strikes is how many failures in a row make the client doubt the lease it has read.
	strikes = 3
	// pollEvery bounds the reads of the lease, however many calls are waiting.
	pollEvery   = 100 * time.Millisecond
	pollTimeout = 10 * time.Second
	// shunFor is how long a follower that has failed gets no reads.
	shunFor = election.Heartbeat
)

// node is where one attempt goes.
type node struct {
	address string
	// session is that of the lease under which it leads, and empty for a follower.
	session string
}

// cluster is what the bucket last said of the nodes. A client that is succeeding
// never waits for the bucket.
type cluster struct {
	bucket store.Store
	ctx    context.Context
	cancel context.CancelFunc
	polls  sync.WaitGroup

	mu        sync.Mutex
	lease     election.Lease
	failures  int // of the lease's holder, in a row
	followers []string
	turn      int
	shunned   map[string]time.Time
	pollError error
	// polling is closed when the poll in progress ends, and nil if there is none.
	polling            chan struct{}
	polledAt, listedAt time.Time
}

func newCluster(bucket store.Store) *cluster {
	c := &cluster{bucket: bucket, shunned: map[string]time.Time{}}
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
	if list || c.failures >= strikes || c.lease.SessionID == "" || c.lease.Released {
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
		c.turn = (c.turn + 1) % len(c.followers)
		if address := c.followers[c.turn]; time.Since(c.shunned[address]) > shunFor {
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

// report records how an attempt went. weight is 0 for a success, and else the
// number of strikes.
func (c *cluster) report(n node, weight int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case n.session == "" && weight > 0:
		c.shunned[n.address] = time.Now()
	case n.session != c.lease.SessionID:
	case weight == 0:
		c.failures = 0
	default:
		c.failures += weight
	}
}

// replaced reports whether n was picked as the leader and is known not to be.
// It also asks the bucket, for the next call.
func (c *cluster) replaced(n node) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n.session == "" {
		return false
	}
	c.poll(false)
	return n.session != c.lease.SessionID
}

// poll reads the lease in the background and, with list, the registrations. It
// needs the lock.
func (c *cluster) poll(list bool) <-chan struct{} {
	if c.polling != nil || c.ctx.Err() != nil || (!list && time.Since(c.polledAt) < pollEvery) {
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
			c.adopt(lease)
		}
		if list {
			c.listedAt = time.Now()
		}
		if list && listErr == nil {
			c.register(registered)
		}
		c.polledAt, c.pollError = time.Now(), err
		close(c.polling)
		c.polling = nil
	})
	return c.polling
}

func (c *cluster) adopt(lease election.Lease) {
	if lease.SessionID != c.lease.SessionID {
		c.failures, c.followers = 0, nil
		if !c.listedAt.IsZero() { // the followers register again within a poll or two
			c.listedAt = time.Now().Add(time.Second - election.Heartbeat)
		}
	}
	c.lease = lease
}

func (c *cluster) register(registered []election.Registration) {
	c.followers = nil
	for _, r := range registered {
		if address, err := route.ParseAddress(r.Address); err == nil {
			c.followers = append(c.followers, address.String())
		}
	}
	maps.DeleteFunc(c.shunned, func(_ string, at time.Time) bool { return time.Since(at) > shunFor })
}
