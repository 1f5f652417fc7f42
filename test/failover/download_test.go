package failover

import (
	"testing"

	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestCrawlingDownloadHoldsUpNoCloseOpenOrShutdown(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	// At 200 bytes a request the batch would take most of an hour. It is too large
	// for a follower to fetch ahead into memory.
	crawl := p.b.Node.Proxy.Add(s3test.Match{Method: "GET", Key: db + "/0000/"}, s3test.CutBody(200))
	p.a.Exec(insertPadded("large", 5<<20))
	p.a.Sync()
	batches := p.Bucket.Batches(db)
	large := s3test.Match{Method: "GET", Key: batches[len(batches)-1]}
	waitHits(t, p.b.Node.Proxy.Add(large, s3test.Delay(0)), 4)

	p.b.Close()
	p.b.connect().Require(listRows, "first")
	require.OK(t, p.b.host.TryShutdown())

	crawl.Remove()
	back := p.b.connect()
	requireConverged(p.Cluster, p.a.Conn, back)
	requireNothingRescued(t, back)
}
