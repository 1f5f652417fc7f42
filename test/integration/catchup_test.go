package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestCatchUpDownloadsInParallelAndAppliesInOrder(t *testing.T) {
	t.Parallel()
	// The first few batches are not held: they are how a follower learns that it is behind.
	const missed, free, workers = 40, 10, 8
	cluster := harness.NewCluster(t, harness.FakeS3, shipOnlyWhenAsked)
	leader := cluster.Node("a").StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(n INTEGER PRIMARY KEY, padding)")
	leader.Sync()
	// From the very first batch, a listing would have nothing to start after.
	leader.Exec("PRAGMA user_version = 1")
	leader.Sync()
	follower := cluster.Node("b").StartHost().Open("app.db")
	known := len(cluster.Bucket.Batches("app.db"))

	follower.Process.Pause()
	for range missed {
		leader.Exec("INSERT INTO t(padding) VALUES(randomblob(3000))")
		leader.Sync()
	}
	proxy := follower.Node.Proxy
	listings := proxy.Add(s3test.Match{Method: "LIST", Key: "app.db/0000/", Query: "start-after="}, s3test.Delay(0))
	var held []*s3test.Rule
	for _, key := range cluster.Bucket.Batches("app.db")[known+free:] {
		held = append(held, proxy.Add(s3test.Match{Method: "GET", Key: key}, s3test.Hold()))
	}
	follower.Process.Resume()

	for _, download := range held[:workers] {
		waitHits(t, download, 1)
	}
	follower.WaitFor("SELECT count(*) FROM t", fmt.Sprint(free))
	if held[workers].Hits() > 0 {
		t.Errorf("more than %d downloads are in flight", workers)
	}
	if listings.Hits() == 0 {
		t.Error("the follower did not list from its own position")
	}

	// The oldest download stays stuck. The other workers must move on, and what
	// they have fetched must wait.
	for _, download := range slices.Backward(held[1:workers]) {
		download.Remove()
	}
	waitHits(t, held[workers], 1)
	follower.Require("SELECT count(*), max(n) FROM t", fmt.Sprintf("%d|%[1]d", free))

	proxy.Heal()
	requireReplicated(t, cluster, leader, follower)
	follower.Require("SELECT count(*) FROM t", fmt.Sprint(missed))
}

func TestRestartedFollowerFetchesOnlyWhatItMissed(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster, leader, follower := startPair(t, startOther, start, "CREATE TABLE t(x)")
		leader.Exec("INSERT INTO t VALUES(0)")
		requireReplicated(t, cluster, leader, follower)
		follower.Process.Quit()
		for range 12 {
			leader.Exec("INSERT INTO t VALUES(randomblob(3000))")
			leader.Sync()
		}

		node := follower.Node
		node.Proxy.ResetCounts()
		follower = start(node).Open("app.db")
		if got, want := follower.Sync(), leader.Sync(); got != want {
			t.Fatalf("walrust_sync returned %d on the follower and %d on the leader", got, want)
		}
		follower.Require("SELECT count(*) FROM t", "13")
		requireReplicated(t, cluster, leader, follower)
		if node.Proxy.Count("GET", firstSnapshot) > 0 {
			t.Error("the follower fetched the first snapshot again")
		}
	})
}
