package frameworks

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// waiting is what a recipe's migration command prints on a follower.
const waiting = "waiting for the leader to migrate"

func forEachRecipe(t *testing.T, test func(*testing.T, *deployment)) {
	t.Parallel()
	for _, r := range recipes {
		t.Run(string(r), func(t *testing.T) {
			t.Parallel()
			test(t, deploy(t, r))
		})
	}
}

// writeDuring posts notes to the node's proxy before, during and after event. It
// returns a description of each POST that was not acknowledged.
func (n *node) writeDuring(event func()) (failures []string) {
	n.t.Helper()
	ctx, cancel := context.WithCancel(n.t.Context())
	var writer sync.WaitGroup
	var count atomic.Int64
	var saved []string
	prefix := fmt.Sprint("load ", len(n.saved), " ")
	writer.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			note := fmt.Sprint(prefix, i)
			status, err := post(n.proxy, note)
			if status == http.StatusCreated {
				saved = append(saved, note)
				count.Add(1)
			} else {
				failures = append(failures, fmt.Sprint(status, " ", err))
			}
			time.Sleep(20 * time.Millisecond) // leaves the processor to the nodes that are starting
		}
	})
	defer func() {
		cancel()
		writer.Wait()
		n.saved = append(n.saved, saved...)
	}()
	awaitWrites := func() {
		want := count.Load() + 5
		require.Eventually(n.t, "node "+n.Name+" takes writes", func() bool { return count.Load() >= want })
	}
	awaitWrites()
	event()
	awaitWrites()
	return
}

func TestThreeNodesStartAtOnceAndFailOver(t *testing.T) {
	forEachRecipe(t, func(t *testing.T, d *deployment) {
		nodes := []*node{d.node("a"), d.node("b"), d.node("c")}
		for _, n := range nodes {
			n.start()
		}
		for _, n := range nodes {
			n.await()
			n.save()
		}
		for _, n := range nodes {
			n.Signal(syscall.SIGTERM)
		}
		for _, n := range nodes {
			require.Equal(t, "the end of node "+n.Name, n.wait(), harness.Exit{})
			n.upgrade()
		}

		for _, n := range nodes {
			n.start()
		}
		for _, n := range nodes {
			n.requireMigrated()
			n.save()
		}

		leader, followers := d.splitLeader(nodes...)
		failures := followers[0].writeDuring(leader.killAll)
		// Only the write that the leader had in hand may fail, with its outcome unknown.
		if len(failures) > 0 && !slices.Equal(failures, []string{"502 <nil>"}) {
			t.Errorf("writes failed during the failover: %q", failures)
		}
		for _, n := range followers {
			n.requireSaved()
		}
	})
}

// Nodes that start at once meet this only by chance: the tool's own tables are missing too.
func TestAFollowerWaitsForTheFirstMigration(t *testing.T) {
	forEachRecipe(t, func(t *testing.T, d *deployment) {
		d.cluster.Node("idle").StartShell().Open("app.db").WaitRole(harness.Leader)
		n := d.node("a").start()
		n.WaitStderr(waiting)
		d.node("release").release()
		n.await()
	})
}

func TestALoneNodeMigratesOnANewDiskAfterACrash(t *testing.T) {
	forEachRecipe(t, func(t *testing.T, d *deployment) {
		crashed, successor := d.node("a").start(), d.node("b").upgrade()
		crashed.await()
		crashed.save()
		crashed.killAll()

		successor.start().requireMigrated()
		successor.save()
		successor.requireSaved()
		successor.stop()
		require.Equal(t, "the lease is released", d.cluster.Bucket.LeaseReleased(), true)
	})
}

func TestRollingDeploy(t *testing.T) {
	forEachRecipe(t, func(t *testing.T, d *deployment) {
		old := d.node("old").start()
		old.await()
		old.save()
		epoch := d.cluster.Bucket.Lease().Epoch

		follower, early := d.node("follower").start(), d.node("early").upgrade().start()
		follower.await()
		follower.save()
		status, err := post(follower.app, "past the proxy")
		require.OK(t, err)
		require.Equal(t, "the status of a write on a follower", status, http.StatusMisdirectedRequest)
		follower.stop()
		early.WaitStderr(waiting)
		early.requireSilent()
		require.Equal(t, "the epoch before the release step", d.cluster.Bucket.Lease().Epoch, epoch)

		release := d.node("release").upgrade()
		failures := old.writeDuring(func() {
			release.release()
			early.requireMigrated()
		})
		// A node of the old release can still restart.
		follower.start().await()
		failures = append(failures, early.writeDuring(func() {
			old.stop()
			follower.stop()
		})...)
		if len(failures) > 0 {
			t.Errorf("writes failed during the deploy: %q", failures)
		}
		early.requireSaved()
	})
}
