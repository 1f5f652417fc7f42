package failover

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestHungSourceOfCredentialsStopsNoFollowerAndEndsWithItsShutdown(t *testing.T) {
	t.Parallel()
	var fetches atomic.Int32
	abandoned := make(chan struct{})
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch fetches.Add(1) {
		case 1:
			_, _ = fmt.Fprintf(w, `{"AccessKeyId":%q,"SecretAccessKey":%q}`, s3test.AccessKey, s3test.SecretKey)
		case 2:
			<-r.Context().Done()
			close(abandoned)
		}
	}))
	defer source.Close()
	defer source.CloseClientConnections()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	node := addNode(c, "b", "role=follower")
	node.Env = []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_CONTAINER_CREDENTIALS_FULL_URI=" + source.URL}
	b := start(node)

	node.Proxy.Add(s3test.Match{Key: "leader.json", Times: 1}, s3test.Status(http.StatusForbidden))
	require.Eventually(t, "the refusal has started a fetch", func() bool { return fetches.Load() == 2 })
	a.Exec(insert("meanwhile"))
	b.WaitFor(listRows, "first meanwhile")
	require.OK(t, b.host.TryShutdown())
	select {
	case <-abandoned:
	case <-time.After(30 * time.Second): // the fetch would give up by itself after a minute
		t.Error("the fetch has outlived the shutdown")
	}
}
