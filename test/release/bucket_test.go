package release

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestBucketHasEveryKindOfObjectAndVerifies(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		if len(f.Epochs) < 3 {
			t.Errorf("the fixture has only the epochs %v", f.Epochs)
		}
		if !slices.ContainsFunc(f.Bucket.Batches(DB), func(key string) bool { return len(f.Bucket.Get(key)) == 0 }) {
			t.Error("the fixture has no pruned fence")
		}
		// The newest state is built from a snapshot, a range and batches.
		plan := f.Operator.RunOK(harness.Command(t), "restore", "--dry-run", f.URL(DB))
		require.Mentions(t, plan, DB+"/0001/", DB+"/0002/", DB+"/0000/")

		var audit struct {
			OK   bool
			TXID uint64
		}
		out := f.Operator.RunOK(harness.Command(t), "verify", "--restore", "--json", f.URL(DB))
		require.OK(t, json.Unmarshal([]byte(out), &audit))
		require.Equal(t, "the verdict", audit.OK, true)
		require.Equal(t, "the verified TXID", audit.TXID, f.head().TXID)
	})
}

func TestEveryPointIsListedAndRestoresToTheSameBytes(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		today := Current(t)
		listed, epochs := today.ReadLog(t, f.Cluster)
		require.Equal(t, "the epochs", fmt.Sprint(epochs), fmt.Sprint(f.Epochs))
		require.Equal(t, "the count of points", len(listed), len(f.Points))
		for i, point := range f.Points {
			require.Equal(t, "a point", listed[i], point.Listed)
			require.Equal(t, fmt.Sprint("the restore of ", point.Listed), today.RestoreHash(t, f.Cluster, "--txid", fmt.Sprint(point.TXID)), point.SHA256)
		}
		require.Equal(t, "the newest restore", today.RestoreHash(t, f.Cluster), f.head().SHA256)
		require.Equal(t, "its rows", f.restoredSummary(), f.head().Summary)

		// Points can share a millisecond, and then a time means the last of them.
		at := f.Points[len(f.Points)/2]
		for _, point := range f.Points {
			if point.Timestamp == at.Timestamp {
				at = point
			}
		}
		require.Equal(t, "the restore as of "+at.Timestamp, today.RestoreHash(t, f.Cluster, "--timestamp", at.Timestamp), at.SHA256)
	})
}

func TestEveryPointIsReadInPlace(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		shell := f.Node("reader").StartShell()
		shell.Open(DB, remote).Require(Summary, f.head().Summary)
		for _, point := range f.Points {
			past := shell.Open(DB, remote, fmt.Sprint("txid=", point.TXID))
			past.Require(Summary, point.Summary)
			past.Require("PRAGMA integrity_check", "ok")
			past.Close()
		}
	})
}

func TestNewNodeFollowsAndThenLeads(t *testing.T) {
	eachRelease(t, HistoryFixture, func(t *testing.T, f *fixture) {
		follower := f.Node("follower").StartShell().Open(DB, "role=follower")
		follower.Require(fmt.Sprintf("PRAGMA walrust_wait='%s'", f.Bookmark), fmt.Sprint(f.head().TXID))
		follower.Require(Summary, f.head().Summary)

		leader := f.Node("leader").StartShell().Open(DB)
		require.Equal(t, "the new epoch", leader.WaitRole(harness.Leader).Epoch, f.Epochs[len(f.Epochs)-1].Epoch+1)
		leader.Require(Summary, f.head().Summary)
		requireIntact(t, f.Cluster, leader, follower)
	})
}
