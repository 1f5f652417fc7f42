package failover

import (
	"net/http"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// unclearAnswers are the ways in which a PUT can end with its outcome unknown.
var unclearAnswers = map[string]s3test.Fault{
	"reply-dropped": s3test.DropReply(),
	"409":           s3test.Status(http.StatusConflict),
	"429":           s3test.Status(http.StatusTooManyRequests),
	"503":           s3test.Status(http.StatusServiceUnavailable),
	"hang":          s3test.Hang(),
}

func TestLeaderShipsThroughUnclearAnswers(t *testing.T) {
	t.Parallel()
	for name, fault := range unclearAnswers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t)
			lease, batches := p.Bucket.Lease(), len(p.Bucket.Batches(db))
			rule := p.a.Node.Proxy.Add(batchPuts, fault)
			commit := inBackground(p.a.connect("durability=bucket"), insert("troubled"))
			waitHits(t, rule, 2)
			p.a.WaitStatus("lag and its cause", func(s harness.Status) bool {
				return s.LagMillis > 0 && s.UnshippedBytes > 0 && s.DurableTXID < s.TXID && s.LastError != ""
			})
			require.Equal(t, "early answers to the commit", len(commit), 0)

			rule.Remove()
			require.OK(t, <-commit)
			waitHealthy(p.a.Conn)
			require.Equal(t, "batches", len(p.Bucket.Batches(db)), batches+1)
			require.Equal(t, "the lease", p.Bucket.Lease(), lease)
			p.RequireIdentical(p.a.Conn, p.b.Conn)
			requireNothingRescued(t, p.a.Conn)
		})
	}
}

// Each write that a node makes to take or release the lead fails once.
func TestElectionGoesThroughUnclearAnswers(t *testing.T) {
	t.Parallel()
	for name, fault := range unclearAnswers {
		for _, key := range []string{"leader.json", "epochs/", "meta.json", "0000/"} {
			t.Run(name+"/"+strings.TrimSuffix(key, "/"), func(t *testing.T) {
				t.Parallel()
				// These intervals give up on a hung request for the lease after a second.
				c := newCluster(t, "lease_ttl=4s&renew_interval=2s&durability=bucket")
				once := s3test.Match{Method: "PUT", Key: key, Times: 1}
				first, second := addNode(c, "a"), addNode(c, "b")
				rule := first.Proxy.Add(once, fault)
				a := first.StartShell().Open(db)
				initTable(t, a)
				require.Equal(t, "faults", rule.Hits(), 1)

				if key == "leader.json" {
					first.Proxy.Add(once, fault)
				}
				a.Process.Quit()
				second.Proxy.Add(once, fault)
				b := second.StartShell().Open(db)
				write(t, b, insert("successor"))
				c.RequireIdentical(b)
				b.Require(listRows, "first successor")
				requireNothingRescued(t, b)
				for _, epoch := range c.Report().Epochs {
					if epoch["reason"] == "expired" {
						t.Errorf("a node waited out a lease: %v", epoch)
					}
				}
			})
		}
	}
}

func TestLeaderKnowsItsOwnRenewal(t *testing.T) {
	t.Parallel()
	p := newPair(t, "renew_interval=50ms")
	p.claimBlock.Remove()
	lease := p.Bucket.Lease()
	for name, fault := range unclearAnswers {
		if name == "hang" {
			fault = s3test.Hold()
		}
		rule := p.a.Node.Proxy.Add(s3test.Match{Method: "PUT", Key: "leader.json", Times: 1}, fault)
		waitHits(t, rule, 1)
		p.a.Exec(insert(name))
		rule.Remove()
		renewed := readLeaseTimes(t, p.Cluster).RenewedAt
		require.Eventually(t, "the lease is renewed", func() bool { return readLeaseTimes(t, p.Cluster).RenewedAt.After(renewed) })
	}
	waitHealthy(p.a.Conn)
	require.Equal(t, "the lease", p.Bucket.Lease(), lease)
	p.RequireIdentical(p.a.Conn, p.b.Conn)
}

func TestRestartAfterADroppedReplyShipsNothingTwice(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	rule := p.a.Node.Proxy.Add(batchPuts, s3test.DropReply())
	p.a.Exec(insert("landed"))
	p.b.WaitFor(listRows, "first landed")
	p.a.Exec(insert("behind"))
	p.a.Process.Kill()
	rule.Remove()

	a := start(p.a.Node)
	requireConverged(p.Cluster, a.Conn, p.b.Conn)
	p.b.Require(listRows, "first landed behind")
	requireNothingRescued(t, a.Conn)
}
