package history

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestFollowerLeftAtEachBatchCatchesUp(t *testing.T) {
	t.Parallel()
	const cutOff = 5 // this follower loses the store; the others are stopped
	for name, c := range map[string]struct {
		prune    []string
		every    int
		byRanges bool
	}{"merged": {coarsen, 1, true}, "expired": {expire, cutOff, false}} {
		inParallel(t, name, func(t *testing.T) {
			s := newScenario(t, harness.FakeS3)
			followers := map[int]*harness.Conn{}
			for batch := 0; batch <= 17; batch += c.every {
				s.writeUpTo(batch)
				follower := s.follower(fmt.Sprint("at-", batch))
				follower.Require(countRows, fmt.Sprint(batch))
				followers[batch] = follower
				if batch != cutOff {
					follower.Process.Quit()
				} else {
					follower.Node.Proxy.Partition()
				}
			}
			// The file shrinks and grows again inside a range.
			s.leader.Exec("DELETE FROM ballast; VACUUM")
			s.leader.Sync()
			s.leader.Exec("INSERT INTO ballast VALUES(randomblob(20000))")
			s.writeUpTo(32)
			followers[cutOff].WaitStatus("lag and its cause", func(s harness.Status) bool { return s.LagMillis > 0 && s.LastError != "" })
			s.compact(c.prune...)
			s.writeUpTo(33)
			newest := s.Restore(db)

			for batch, follower := range followers {
				node := follower.Node
				node.Proxy.ResetCounts()
				if batch != cutOff {
					follower = node.StartShell().Open(db)
				} else {
					require.Equal(t, "it reports lag", follower.Status().LagMillis > 0, true)
					follower.Require(countRows, fmt.Sprint(batch))
					node.Proxy.Heal()
				}
				status := follower.WaitStatus("the head, with no lag", func(status harness.Status) bool {
					return status.TXID == s.shipped[33].txid && status.LagMillis == 0 && status.LastError == ""
				})
				node.RequireImage(db, newest)
				require.Equal(t, node.Name+": rescued files", len(status.Rescued), 0)
				whole := node.Proxy.Count("GET", snapshots) + node.Proxy.Count("GET", batchKey(0))
				require.Equal(t, node.Name+": caught up without a snapshot", whole == 0, c.byRanges)
				follower.Process.Quit()
			}
		})
	}
}
