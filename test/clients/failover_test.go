package clients

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// load increments the counter from several goroutines, and keeps what each call returned.
type load struct {
	t       *testing.T
	workers sync.WaitGroup
	stopped atomic.Bool

	mu      sync.Mutex // guards the fields below
	values  []int64
	counts  []int // of calls, by worker
	longest time.Duration
}

func newLoad(t *testing.T) *load {
	l := &load{t: t}
	t.Cleanup(l.stop)
	return l
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.workers.Wait()
}

// callPause keeps the load from taking the processor from other tests.
const callPause = 10 * time.Millisecond

func (l *load) add(call func() (int64, error)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	worker := len(l.counts)
	l.counts = append(l.counts, 0)
	l.workers.Go(func() {
		for !l.stopped.Load() {
			began := time.Now()
			value, err := call()
			if err != nil {
				l.t.Errorf("worker %d: %v", worker, err)
				l.stopped.Store(true)
				return
			}
			l.mu.Lock()
			l.values, l.longest = append(l.values, value), max(l.longest, time.Since(began))
			l.counts[worker]++
			l.mu.Unlock()
			time.Sleep(callPause)
		}
	})
}

// awaitProgress waits until each worker has made a call that began after now.
func (l *load) awaitProgress() {
	l.t.Helper()
	counts := func() []int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return slices.Clone(l.counts)
	}
	before := counts()
	harness.Eventually(l.t, func() error {
		for worker, count := range counts() {
			if count < before[worker]+2 && !l.stopped.Load() {
				return fmt.Errorf("worker %d is stuck", worker)
			}
		}
		return nil
	})
	if l.stopped.Load() {
		l.t.FailNow()
	}
}

// verify requires that the calls returned 1 to N, and that the bucket holds N.
func (l *load) verify(cluster *harness.Cluster) {
	l.t.Helper()
	l.stop()
	slices.Sort(l.values)
	for i, value := range l.values {
		require.Equal(l.t, "the sorted results of the calls", value, int64(i+1))
	}
	require.Equal(l.t, "the restored counter", cluster.Operator.PlainSQL(cluster.Restore("app.db"), readCounter), strconv.Itoa(len(l.values)))
	l.t.Logf("%d calls, by worker %v, the longest %v; epoch %d", len(l.values), l.counts, l.longest.Round(time.Millisecond), cluster.Bucket.Lease().Epoch)
}

// viaClient increments, and requires that the next read shows it.
func viaClient(t *testing.T, c *client.Client) func() (int64, error) {
	return func() (int64, error) {
		written, err := c.Exec(t.Context(), increment)
		if err != nil {
			return 0, err
		}
		read, err := c.Query(t.Context(), readCounter)
		if err != nil {
			return 0, err
		}
		value := written.Rows[0][0].(int64)
		if seen := read.Rows[0][0].(int64); seen < value {
			return 0, fmt.Errorf("read %d after writing %d", seen, value)
		}
		return value, nil
	}
}

func inTransaction(db *sql.DB) (value int64, err error) {
	tx, err := db.Begin()
	if err != nil {
		return 0, err
	}
	defer func() { _ = tx.Rollback() }()
	if err := tx.QueryRow(readCounter).Scan(&value); err != nil {
		return 0, err
	}
	if _, err := tx.Exec("UPDATE counter SET n = ?", value+1); err != nil {
		return 0, err
	}
	return value + 1, tx.Commit()
}

func code(err error) string {
	if refusal, ok := errors.AsType[*client.Error](err); ok {
		return refusal.Code
	}
	return fmt.Sprint(err)
}

func TestCounterThroughFailovers(t *testing.T) {
	t.Parallel()
	countThroughFailovers(t, 4, "durability=bucket")
}

var quorum = []string{"durability=quorum", "listen=127.0.0.1:0"}

func TestCounterThroughFailoversWithAQuorum(t *testing.T) {
	t.Parallel()
	countThroughFailovers(t, 3, quorum...)
}

func TestSoakCounterThroughFiftyFailovers(t *testing.T) {
	if os.Getenv("WALRUST_SOAK") != "1" {
		t.Skip("set WALRUST_SOAK=1, or run `make soak`")
	}
	t.Run("bucket", func(t *testing.T) { countThroughFailovers(t, 50, "durability=bucket") })
	t.Run("quorum", func(t *testing.T) { countThroughFailovers(t, 50, quorum...) })
}

func countThroughFailovers(t *testing.T, failovers int, options ...string) {
	random := seeded(t)
	cluster := harness.NewCluster(t, harness.FakeS3, append([]string{harness.QuickFailover}, options...)...)
	servers := map[string]*server{}
	servers["a"], servers["b"] = pair(t, cluster)
	for _, s := range servers {
		// A slow reply widens the moment at which a commit is durable and unacknowledged.
		s.node.Proxy.Add(s3test.Match{Method: "PUT", Key: ".ltx"}, s3test.Delay(5*time.Millisecond))
	}
	c := connect(t, cluster, client.Options{})
	_, err := c.Exec(t.Context(), makeCounter)
	require.OK(t, err)
	db := c.DB()
	defer db.Close()

	l := newLoad(t)
	for range 3 {
		l.add(viaClient(t, c))
	}
	// A transaction can be lost with its node, but must then not have committed.
	l.add(func() (int64, error) {
		for {
			if value, err := inTransaction(db); code(err) != "TRANSACTION_LOST" {
				return value, err
			}
		}
	})

	first := random.IntN(3)
	for round := range failovers {
		l.awaitProgress()
		time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
		name := cluster.Bucket.Lease().InstanceID
		leader := servers[name]
		back := leader.restart
		switch (first + round) % 3 {
		case 0:
			leader.stop()
		case 1:
			leader.Kill()
		case 2:
			leader.Pause()
			back = leader.Resume
		}
		harness.Eventually(t, func() error {
			if cluster.Bucket.Lease().InstanceID == name {
				return errors.New("no other node has taken the lease")
			}
			return nil
		})
		l.awaitProgress()
		back()
	}
	l.awaitProgress()
	l.stop()
	if slices.Equal(options, quorum) { // the restore sees only the bucket
		_, err = c.Exec(t.Context(), "PRAGMA walrust_sync")
		require.OK(t, err)
	}
	l.verify(cluster)
}

func TestRollingRestartFailsNoRequest(t *testing.T) {
	t.Parallel()
	// The durability is the default, and the lease outlasts the callers' timeout: only a
	// handover can pass.
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster)
	a.expect("", makeCounter)
	c := connect(t, cluster, client.Options{})
	db := c.DB()
	defer db.Close()

	l := newLoad(t)
	l.add(viaClient(t, c))
	l.add(viaClient(t, c))
	l.add(func() (int64, error) { return inTransaction(db) })
	// Plain Hrana callers never retry. A balancer keeps them off the node being restarted.
	var balancer sync.RWMutex
	target := b.caller
	for range 2 {
		l.add(func() (int64, error) {
			balancer.RLock()
			defer balancer.RUnlock()
			value, err := strconv.ParseInt(target.trySQL(increment), 10, 64)
			if err != nil {
				return 0, err
			}
			seen, err := strconv.ParseInt(target.trySQL(readCounter), 10, 64)
			if err == nil && seen < value {
				err = fmt.Errorf("read %d after writing %d", seen, value)
			}
			return value, err
		})
	}
	for range 2 {
		for _, step := range [][2]*server{{a, b}, {b, a}} {
			restarted, other := step[0], step[1]
			balancer.Lock()
			target = other.caller
			balancer.Unlock()
			l.awaitProgress()
			restarted.stop()
			restarted.restart()
			l.awaitProgress()
		}
	}
	l.stop()
	b.stop()
	a.stop()
	l.verify(cluster)
}
