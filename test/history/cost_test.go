package history

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// idlePolls is the number of a follower's polls over which requests are counted.
// That takes longer than any of the leader's intervals.
const idlePolls = 15

// countRequests returns the requests of a leader and a follower, by verb and kind of object.
func countRequests(t *testing.T, leader, follower *harness.Node) (led, followed map[string]int) {
	t.Helper()
	leader.Proxy.ResetCounts()
	follower.Proxy.ResetCounts()
	require.Eventually(t, "the follower has polled", func() bool { return follower.Proxy.Count("GET", batches) >= idlePolls })
	return byKind(leader.Proxy.Counts()), byKind(follower.Proxy.Counts())
}

func byKind(counts map[s3test.Request]int) map[string]int {
	kinds := map[string]int{}
	for request, count := range counts {
		kind := request.Key
		for _, part := range []string{"leader.json", "nodes/", batches} {
			if strings.Contains(request.Key, part) {
				kind = part
			}
		}
		kinds[request.Method+" "+kind] += count
	}
	return kinds
}

func TestIdleNodesStayWithinTheirBudget(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"solo", "auto"} {
		inParallel(t, role, func(t *testing.T) {
			s := newScenario(t, harness.FakeS3, "role="+role, eager, "sync_interval=50ms&renew_interval=200ms&snapshot_interval=200ms&retention=400ms")
			s.writeUpTo(17)
			s.waitFullyPruned()
			follower := s.follower("follower")
			overBudget := func() error {
				led, followed := countRequests(t, s.leader.Node, follower.Node)
				if role == "auto" {
					delete(led, "PUT leader.json")
				}
				for _, kind := range []string{"GET leader.json", "GET " + batches, "PUT nodes/"} {
					delete(followed, kind)
				}
				// A follower looks at the whole log once a minute, and after a stall.
				var others int
				for _, count := range followed {
					others += count
				}
				if len(led) > 0 || others > 4 {
					return fmt.Errorf("the leader also made the requests %v, and the follower %v", led, followed)
				}
				return nil
			}
			harness.Eventually(t, overBudget)
			require.OK(t, overBudget())

			s.writeUpTo(18)
			s.waitFullyPruned()
			follower.Sync()
			follower.Require(countRows, "18")
		})
	}
}

func TestTrickleCostsItsOwnSizeAndNotTheDatabases(t *testing.T) {
	t.Parallel()
	const (
		databaseBytes, commits = 4 << 20, 48
		// A commit changes at most the header, a leaf and its parent.
		changedBytes = commits * 3 * 4096
	)
	s := newScenarioOfSize(t, harness.Directory, databaseBytes)
	storedBytes := func() (total int) {
		for key, data := range s.Bucket.Contents(db + "/0") {
			if key != batchKey(0) {
				total += len(data)
			}
		}
		return total
	}
	s.writeUpTo(commits)
	s.restart()
	require.Eventually(t, "the ranges are written", func() bool { return len(s.Bucket.Keys(ranges)) == commits/16 })
	uploaded := storedBytes() // nothing has been pruned
	s.restart(eager)
	s.waitPruned(batchKey(33))
	stored := storedBytes()
	t.Logf("uploaded %d bytes and kept %d, for at most %d changed", uploaded, stored, changedBytes)
	if uploaded > changedBytes || stored > uploaded/2 {
		t.Error("that is too much")
	}
	s.RequireIdentical(s.leader)
}
