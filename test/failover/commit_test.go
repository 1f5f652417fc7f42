package failover

import (
	"fmt"
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestBucketCommitCostsOnePutAndNoOtherRequest(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "lease_ttl=1h&renew_interval=30m&durability=bucket")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	proxy := a.Node.Proxy
	require.Eventually(t, "the work of becoming leader is done", func() bool {
		recorded := proxy.Count("PUT", "/"+db+".json") > 0 && proxy.Count("PUT", "/retention.json") > 0
		return recorded && proxy.Count("DELETE", "nodes/") > 0 && len(c.Bucket.Keys("probe/")) == 0
	})

	proxy.ResetCounts()
	const commits = 30
	for i := range commits {
		a.Exec(insert(strconv.Itoa(i)))
		a.Int(countRows)
		if proxy.Count("PUT", batchPuts.Key) != i+1 || proxy.Count("", "") != i+1 {
			t.Fatalf("%d commits made these requests: %v", i+1, proxy.Counts())
		}
	}
	require.Equal(t, "rows in the log", len(strings.Fields(loggedRows(c))), commits+1)
}

// batchesSent counts keys, since a PUT that is held for long is sent again.
func batchesSent(proxy *s3test.Proxy) int {
	counts := proxy.Counts()
	maps.DeleteFunc(counts, func(r s3test.Request, _ int) bool {
		return r.Method != "PUT" || !strings.Contains(r.Key, batchPuts.Key)
	})
	return len(counts)
}

// commitBehindOne starts one commit, calls waitBlocked to wait until that commit's
// fsync or PUT hangs, and then has the other connections commit behind it.
func commitBehindOne(t *testing.T, observer *harness.Conn, conns []*harness.Conn, waitBlocked func()) []<-chan error {
	t.Helper()
	want := observer.Int(countRows) + int64(len(conns))
	var commits []<-chan error
	for i, conn := range conns {
		commits = append(commits, inBackground(conn, insert(strconv.Itoa(i))))
		if i == 0 {
			waitBlocked()
		}
	}
	observer.WaitFor(countRows, fmt.Sprint(want))
	observer.Exec("BEGIN IMMEDIATE; ROLLBACK") // the last writer has let go of the lock
	for i, commit := range commits {
		require.Equal(t, fmt.Sprint("early answers to commit ", i), len(commit), 0)
	}
	return commits
}

func TestWritersBehindAPutShareTheNext(t *testing.T) {
	t.Parallel()
	for _, processes := range []int{1, 2} {
		t.Run(fmt.Sprint(processes, "-processes"), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, neverShips)
			node := addNode(c, "a")
			instances := []instance{start(node)}
			initTable(t, instances[0].Conn)
			if processes == 2 {
				instances = append(instances, start(node))
			}
			conns := writers(16/processes, "durability=bucket", instances...)
			node.Proxy.ResetCounts()
			held := node.Proxy.Add(batchPuts, s3test.Hold())
			commits := commitBehindOne(t, instances[0].Conn, conns, func() { waitHits(t, held, 1) })
			held.Remove()
			for _, commit := range commits {
				require.OK(t, <-commit)
			}
			require.Equal(t, "PUTs for 16 commits", batchesSent(node.Proxy), 2)
			require.Equal(t, "rows in the log", loggedRows(c), instances[0].Text(listRows))
		})
	}
}

func TestSteadyWritersSharePuts(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "sync_interval=")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	const writerCount, each = 16, 10
	conns := writers(writerCount, "durability=bucket", a)
	a.Node.Proxy.Add(batchPuts, s3test.Delay(100*time.Millisecond))
	a.Node.Proxy.ResetCounts()
	var scripts []<-chan error
	for _, conn := range conns {
		scripts = append(scripts, inBackground(conn, strings.Repeat("INSERT INTO t(pad) VALUES(1);", each)))
	}
	for _, script := range scripts {
		require.OK(t, <-script)
	}
	if puts := batchesSent(a.Node.Proxy); puts < each || puts > writerCount*each/3 {
		t.Errorf("%d writers with %d commits each made %d PUTs", writerCount, each, puts)
	}
}

func TestCommitTimeoutLeavesTheOutcomeUnknownAndTheConnectionUsable(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	const timeout = 300 * time.Millisecond
	shortTimeout := a.connect("durability=bucket", "commit_timeout="+timeout.String())
	held := a.Node.Proxy.Add(batchPuts, s3test.Hold())

	began := time.Now()
	shortTimeout.RequireCode(insert("alone"), harness.IOErrFsync)
	if waited := time.Since(began); waited < timeout {
		t.Errorf("the commit gave up after %v", waited)
	}
	shortTimeout.RequireCode("BEGIN; "+insert("explicit")+"; COMMIT", harness.IOErrFsync)
	// This changes nothing, but its success would confirm a row that is not durable.
	shortTimeout.RequireCode("INSERT OR IGNORE INTO t VALUES('alone', 0)", harness.IOErrFsync)
	shortTimeout.Require(listRows, "first alone explicit")
	require.Mentions(t, a.Process.Stderr(), "outcome unknown")
	require.Equal(t, "rows in the log", loggedRows(c), "first")

	held.Remove()
	harness.Eventually(t, func() error { return shortTimeout.TryExec("INSERT OR IGNORE INTO t VALUES('later', 0)") })
	require.Equal(t, "rows in the log", loggedRows(c), "first alone explicit later")
}

func TestTransactionThatOutlivesItsEpochIsRefused(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"abdication", "lapse"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			a := start(addNode(c, "a", shortLease))
			initTable(t, a.Conn)
			long := a.connect()
			// With so small a cache the transaction has frames in the WAL already.
			write(t, long, "PRAGMA cache_size=2; BEGIN; "+insertPadded("spilled", 200_000))
			if name == "lapse" {
				a.Node.Proxy.Partition()
			} else {
				a.Exec("PRAGMA walrust_abdicate")
			}
			a.WaitRole(harness.Follower)
			long.RequireCode("COMMIT", harness.ReadOnly)
			long.Require(listRows, "first")

			a.Node.Proxy.Heal()
			write(t, long, insert("next"))
			long.Require(listRows, "first next")
			c.RequireIdentical(a.Conn)
		})
	}
}
