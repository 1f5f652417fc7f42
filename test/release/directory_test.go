package release

import (
	"encoding/json"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestStoppedFollowerCatchesUpAcrossPrunedBatches(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		before := f.Operator.Path("before.db")
		require.OK(t, harness.CopyFile(filepath.Join(f.dir, "nodes", "behind", DB), before))
		stoppedAt := f.Operator.PlainSQL(before, Summary)
		if slices.ContainsFunc(f.Points, func(p Point) bool { return p.Summary == stoppedAt }) {
			t.Fatalf("the follower stopped at %s, which has not been pruned", stoppedAt)
		}

		follower := f.start("behind", "role=follower")
		status := follower.WaitTXID(f.head().TXID)
		require.Equal(t, "what it rescued", fmt.Sprint(status.Rescued), "[]")
		follower.Require(Summary, f.head().Summary)
		follower.Node.RequireImage(DB, f.Restore(DB))
	})
}

func TestRestartedLeaderShipsItsSpool(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		spool := f.glob("nodes/a/" + DB + "-walrust/spool/*.ltx")
		if len(spool) < 2 || len(spool) != len(f.Unshipped) || f.restoredSummary() == f.Unshipped[0] {
			t.Fatalf("the spool holds %q, want a batch for each unshipped commit of %q", spool, f.Unshipped)
		}

		leader := f.start("a")
		leader.WaitRole(harness.Leader)
		leader.Sync()
		// A leader that could not read the spool, and compared its file with the log, would ship one batch.
		for i, name := range spool {
			_, last, _ := strings.Cut(strings.TrimSuffix(path.Base(name), ".ltx"), "-")
			txid, err := strconv.ParseUint(last, 16, 64)
			require.OK(t, err)
			require.Equal(t, "the restore of "+name, f.restoredSummary("--txid", fmt.Sprint(txid)), f.Unshipped[i])
		}
		leader.Require(Summary, f.acknowledged())
		requireIntact(t, f.Cluster, leader, f.start("behind", "role=follower"))
	})
}

// requireTail requires a node to have a tail, and the bucket to lack its commits.
func (f *fixture) requireTail(node string) {
	f.t.Helper()
	if len(f.glob("nodes/"+node+"/.walrust/*/tails/own/"+DB+"/*")) == 0 {
		f.t.Fatalf("node %s has no tail", node)
	}
	if slices.Contains(f.Unshipped, f.restoredSummary()) {
		f.t.Fatalf("the bucket has some of %q", f.Unshipped)
	}
}

// member returns what the lease says of a node's disk and key.
func (f *fixture) member(node string) string {
	f.t.Helper()
	var lease struct{ Members []map[string]string }
	require.OK(f.t, json.Unmarshal(f.Bucket.Get("leader.json"), &lease))
	for _, m := range lease.Members {
		if m["instance_id"] == node && m["disk"] != "" && m["fingerprint"] != "" {
			return m["disk"] + " " + m["fingerprint"]
		}
	}
	f.t.Fatalf("%s is not among the members %v", node, lease.Members)
	return ""
}

func TestEitherMemberRecoversTheTailAlone(t *testing.T) {
	t.Parallel()
	for name, order := range map[string][2]string{"the follower": {"b", "a"}, "the old leader": {"a", "b"}} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, QuorumFixture, func(t *testing.T, f *fixture) {
				first, second := order[0], order[1]
				f.requireTail(first)
				identities := f.member(first) + f.member(second)

				leader := f.start(first, "durability=quorum")
				leader.WaitRole(harness.Leader)
				leader.Sync()
				require.Equal(t, "the rows in the bucket", f.restoredSummary(), f.acknowledged())
				leader.Require(Summary, f.acknowledged())

				follower := f.start(second, "durability=quorum")
				leader.WaitStatus("a member in sync", func(s harness.Status) bool { return len(s.Members) == 2 && s.InSync == 1 })
				require.Equal(t, "the members' disks and keys", f.member(first)+f.member(second), identities)
				requireIntact(t, f.Cluster, leader, follower)
			})
		})
	}
}
