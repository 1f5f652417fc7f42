package link

import (
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestCommitsReachAFollowerWithoutTheBucket(t *testing.T) {
	c := newCluster(t)
	a, followers := c.startMembers(2)
	b := followers[0]
	held := a.holdBackBatches()
	for _, id := range []string{"x", "y"} {
		a.Exec(insert(id))
		b.WaitFor("SELECT id FROM t ORDER BY rowid DESC LIMIT 1", id)
	}
	late := c.add("late")
	late.WaitFor(listRows, "first x y")
	c.requireLogged("first")
	held.Remove()
	c.requireIntact(a, b, late)
}

func TestRandomSQLBetweenStreamAndBucket(t *testing.T) {
	c := newCluster(t, "poll_interval=50ms")
	source := harness.SQLSource{Rand: rand.New(rand.NewPCG(harness.Seed(t), 0))}
	a := c.add("a")
	a.Exec(fmt.Sprintf("PRAGMA page_size = %d; PRAGMA auto_vacuum = %d; PRAGMA synchronous = OFF", 1024<<source.IntN(5), source.IntN(3)))
	createTable(a.Conn)
	for i := range harness.RandomTables {
		a.Exec(source.CreateTable(fmt.Sprint("t", i)))
	}
	b := c.add("b", "role=follower")
	work := func(statements int) {
		for range statements {
			if _, err := a.TryQuery(source.Next()); err != nil && !harness.HasCode(err, harness.GenericError) &&
				!harness.HasCode(err, harness.Constraint) && !harness.HasCode(err, harness.Busy) && !harness.HasCode(err, codeLocked) {
				t.Fatal(err)
			}
		}
		_ = a.TryExec("COMMIT") // there may be no transaction
	}
	commitAndWait := func(id string) {
		a.Exec(insert(id))
		b.WaitFor("SELECT count(*) FROM t WHERE id = '"+id+"'", "1")
	}
	c.forbidDownloads(b)
	for round := range 3 {
		a.waitLinked(2, 1)
		held := a.holdBackBatches()
		work(40)
		commitAndWait(fmt.Sprint("streamed ", round))
		work(20)
		b.Process.Kill()
		if round > 0 {
			held.Remove()
		}
		work(20)
		if round == 0 { // it comes back ahead of the bucket
			b = start(b.Node, db)
			held.Remove()
		} else {
			a.Sync()
			b = start(b.Node, db)
		}
		work(20)
		if round == 1 {
			a.Exec("CREATE TABLE large AS SELECT zeroblob(9 << 20) AS body")
			work(5)
			a.Exec("DROP TABLE large; VACUUM")
		}
		commitAndWait(fmt.Sprint("restarted ", round))
	}
	c.requireIntact(a, b)
}

const codeLocked harness.Code = 6

func TestPausedFollowerHoldsLittleOnTheLeader(t *testing.T) {
	const mebibytes = 64
	c := newClusterOn(t, harness.Directory) // the cheapest store for that much data
	a, followers := c.startMembers(2)
	b := followers[0]
	a.Exec("PRAGMA synchronous = OFF")
	rewrite := func(times int) {
		for range times {
			a.Exec("UPDATE t SET pad = randomblob(1 << 20)")
			a.Sync()
		}
	}
	rewrite(8)
	before := a.Process.PeakRSSBytes()
	b.Process.Pause()
	rewrite(mebibytes)
	if grown := a.Process.PeakRSSBytes() - before; grown > mebibytes<<20/2 {
		t.Errorf("the leader grew by %d MiB while %d MiB waited for a follower", grown>>20, mebibytes)
	}
	own, err := filepath.Glob(a.Node.Path(".walrust/*/tails/own/" + db))
	require.OK(t, err)
	if len(own) != 1 {
		t.Fatalf("the leader's tails are in %q", own)
	}
	if kept, _ := filepath.Glob(own[0] + "/*"); len(kept) > 0 {
		t.Errorf("the leader keeps %q, which the bucket has", kept)
	}
	a.waitLinked(0, 0)
	b.Process.Resume()
	a.waitLinked(2, 1)
	c.requireIntact(a, b)
}

func TestTakenPortLeavesTheWorkToTheBucket(t *testing.T) {
	c := newCluster(t, quorum)
	address := harness.ReserveAddress(t)
	occupant, err := net.Listen("tcp", address)
	require.OK(t, err)
	defer occupant.Close()
	a, b := c.startLeader("listen="+address), c.add("b")
	a.waitError("the peer link is down", address)
	a.Exec(insert("by the bucket"))
	c.requireLogged("first by the bucket")
	b.WaitFor(listRows, "first by the bucket")

	require.OK(t, occupant.Close())
	a.waitLinked(2, 1)
	a.holdBackBatches()
	a.Exec(insert("by the link"))
}

func TestUnreachableLeaderIsFollowedByTheBucket(t *testing.T) {
	c := newCluster(t, quorum)
	a, b := c.startLeader("advertise="+harness.ReserveAddress(t)), c.add("b")
	a.Exec(insert("x"))
	b.WaitFor(listRows, "first x")
	b.waitError("following by the bucket", "refused")
	// A port that has always refused says nothing of the leader's health.
	if epoch := c.Bucket.Lease().Epoch; epoch != 1 {
		t.Fatalf("the lease has moved to epoch %d", epoch)
	}
	b.Require("PRAGMA walrust_promote", "leader")
	b.Exec(insert("y"))
	c.requireIntact(b, a)
}

func TestUnreachableFollowerIsNoMember(t *testing.T) {
	c := newCluster(t, quorum)
	a, b := c.startLeader(), c.add("b", "advertise="+harness.ReserveAddress(t))
	b.waitError("counts toward no quorum", "set advertise")
	a.waitLinked(0, 1)
	writer := a.connect(shortTimeout)
	a.holdBackBatches()
	writer.RequireCode(insert("x"), harness.IOErr)
	b.WaitFor(listRows, "first x")
}

func TestCascade(t *testing.T) {
	c := newCluster(t, quorum)
	a, followers := c.startMembers(2)
	b, leaf := followers[0], c.add("leaf", "upstream=b")
	leaf.waitSource("b")
	a.waitLinked(2, 1)
	writer := a.connect(shortTimeout)
	held := a.holdBackBatches()
	a.Exec(insert("x"))
	leaf.WaitFor(listRows, "first x")

	b.Process.Kill()
	leaf.waitSource("a")
	leaf.waitError("upstream b is not streaming")
	writer.RequireCode(insert("y"), harness.IOErr)
	leaf.WaitFor(listRows, "first x y")
	held.Remove()
	a.waitLinked(0, 1)

	b = start(b.Node, db)
	leaf.WaitStatus("its upstream and no error", func(s harness.Status) bool { return s.StreamingFrom == "b" && s.LastError == "" })
	c.requireIntact(a, b, leaf)
}
