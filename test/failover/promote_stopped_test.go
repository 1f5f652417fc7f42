package failover

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestPromoteOnAStoppedNodeLeavesTheLeaseAlone(t *testing.T) {
	t.Parallel()
	for name, stopAndPromote := range map[string]func(*testing.T, instance) error{
		"stopped-before": func(t *testing.T, b instance) error {
			require.OK(t, b.host.TryShutdown())
			return b.TryExec("PRAGMA walrust_promote")
		},
		"stopped-while-it-reads-the-lease": func(t *testing.T, b instance) error {
			held := b.Node.Proxy.Add(s3test.Match{Method: "GET", Key: "leader.json"}, s3test.Hold())
			promoted := inBackground(b.Conn, "PRAGMA walrust_promote")
			waitHits(t, held, 1)
			require.OK(t, b.host.TryShutdown())
			held.Remove()
			return <-promoted
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The nodes look at the lease so seldom that the next read is the pragma's.
			c := newCluster(t, "poll_interval=10m&lease_ttl=1h&renew_interval=30m")
			initTable(t, start(addNode(c, "a")).Conn)
			b := start(addNode(c, "b"))
			require.Contains(t, "the error", fmt.Sprint(stopAndPromote(t, b)), "shut down")
			require.Equal(t, "writes of the lease", b.Node.Proxy.Count("PUT", "leader.json"), 0)
		})
	}
}
