package election

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/test/require"
)

const (
	testTTL   = 5 * time.Second
	testRenew = 2 * time.Second
	testDrain = 3 * time.Second
)

// cluster is a replica in a directory, and the clock of its nodes, which only the test moves.
type cluster struct {
	*testing.T
	url      string
	bucket   store.Store
	elapsed  time.Duration
	sessions int
	// wallSkew is added to the time of day, and leaseAge is the age that the store gives for the lease.
	wallSkew, leaseAge time.Duration
}

func newCluster(t *testing.T) *cluster {
	dir := t.TempDir()
	return &cluster{T: t, url: "file://" + dir, bucket: dirstore.New(dir), elapsed: time.Hour}
}

func (c *cluster) Elapsed() time.Duration                     { return c.elapsed }
func (c *cluster) Now() time.Time                             { return time.Now().Add(c.wallSkew) }
func (c *cluster) Sleep(context.Context, time.Duration) error { return nil }

func (c *cluster) lease() Lease {
	c.Helper()
	lease, _, err := ReadLease(c.Context(), c.bucket)
	require.OK(c.T, err)
	return lease
}

// testNode is an elector with its Host, and its own way to the bucket.
type testNode struct {
	store.Store
	cluster *cluster
	elector *Elector

	published           View
	disk                Memory
	diskError           error
	ineligible, active  bool
	draining, unshipped bool
	rejectedEpoch       uint64
	// aroundPut, if set, runs once in the place of the next write of the lease.
	aroundPut func(put func() error) error
}

func (c *cluster) node(id string, options ...func(*Config)) *testNode {
	n := &testNode{Store: c.bucket, cluster: c}
	config := Config{Host: n, Clock: c, Rand: rand.New(rand.NewPCG(1, 2)), ID: id, Address: id + ":8080", Candidate: true,
		TTL: testTTL, Renew: testRenew, Poll: time.Second, DrainTimeout: testDrain,
		Probe: func(context.Context) error { return nil },
		NewSession: func() string {
			c.sessions++
			return fmt.Sprint("session-", c.sessions)
		}}
	for _, option := range options {
		option(&config)
	}
	n.elector = NewElector(n, config)
	n.elector.probed = true // which spares each test the step that probes
	return n
}

func solo(c *Config) { c.Solo = true }

// leader returns a node that has claimed the first epoch.
func (c *cluster) leader(id string, options ...func(*Config)) *testNode {
	c.Helper()
	n := c.node(id, options...)
	n.step(Holding)
	return n
}

func (n *testNode) Publish(v View)        { n.published = v }
func (n *testNode) Eligible() bool        { return !n.ineligible }
func (n *testNode) RejectedEpoch() uint64 { return n.rejectedEpoch }
func (n *testNode) Drain(on bool)         { n.draining = on }
func (n *testNode) Drained() bool         { return !n.unshipped }
func (n *testNode) Active() bool          { return n.active }

func (n *testNode) Remember(m Memory) error {
	if n.diskError == nil {
		n.disk = m
	}
	return n.diskError
}

func (n *testNode) Get(ctx context.Context, key string) (*store.Object, error) {
	obj, err := n.Store.Get(ctx, key)
	if err == nil {
		obj.Age = n.cluster.leaseAge
	}
	return obj, err
}

func (n *testNode) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (etag string, err error) {
	around := n.aroundPut
	if around == nil || key != leaseKey {
		return n.Store.Put(ctx, key, body, cond)
	}
	n.aroundPut = nil
	err = around(func() (err error) {
		etag, err = n.Store.Put(ctx, key, body, cond)
		return err
	})
	return etag, err
}

// step requires one step to succeed and end in want.
func (n *testNode) step(want State) time.Duration {
	n.cluster.Helper()
	wait, err := n.elector.Step(n.cluster.Context())
	require.OK(n.cluster.T, err)
	n.requireState(want)
	return wait
}

// lead takes a step that ends in Holding, and records the takeover of a database.
func (n *testNode) lead() {
	c := n.cluster
	c.Helper()
	n.step(Holding)
	require.OK(c.T, RecordFence(c.Context(), c.bucket, n.published.Held, "app.db", 0))
}

// failStep requires one step to fail with text in its error, and end in want.
func (n *testNode) failStep(want State, text string) {
	n.cluster.Helper()
	_, err := n.elector.Step(n.cluster.Context())
	require.Error(n.cluster.T, err, text)
	n.requireState(want)
}

func (n *testNode) requireState(want State) {
	n.cluster.Helper()
	require.Equal(n.cluster.T, "the state of "+n.elector.ID, n.elector.State(), want)
	require.Equal(n.cluster.T, n.elector.ID+" has published an epoch", n.published.Held != 0, want == Holding || want == Draining)
}

// requireEpoch requires the node to hold epoch, and the epoch's record to give reason.
func (n *testNode) requireEpoch(epoch uint64, reason string) {
	c := n.cluster
	c.Helper()
	require.Equal(c.T, "the epoch held", n.published.Held, epoch)
	record, _, err := ReadEpoch(c.Context(), c.bucket, epoch)
	require.OK(c.T, err)
	require.Equal(c.T, "the epoch's record", [3]string{record.InstanceID, record.SessionID, record.Reason},
		[3]string{n.elector.ID, c.lease().SessionID, reason})
}

// register writes the registration of a candidate that follows the present leader.
func (c *cluster) register(id string, options ...func(*Registration)) {
	c.Helper()
	r := Registration{InstanceID: id, Candidate: true, LeaderSessionID: c.lease().SessionID, LastSeen: time.Now()}
	for _, option := range options {
		option(&r)
	}
	require.OK(c.T, Register(c.Context(), c.bucket, r))
}
