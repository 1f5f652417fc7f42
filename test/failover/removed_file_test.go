package failover

import (
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// The open that finds the file gone drops its unshipped batches, while the shipper is uploading one.
func TestFileRemovedWhileItsBatchIsInFlight(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	shortTimeout := a.connect("commit_timeout=100ms")
	a.Close()
	held := a.Node.Proxy.Add(batchPuts, s3test.Hold())
	shortTimeout.Exec(insert("in-flight"))
	waitHits(t, held, 1)
	shortTimeout.Close()
	for _, suffix := range []string{"", "-wal", "-shm"} {
		require.OK(t, os.RemoveAll(a.Path()+suffix))
	}

	var back *harness.Conn
	opened := make(chan error, 1)
	go func() {
		var err error
		back, err = a.host.TryOpen(db)
		opened <- err
	}()
	require.Eventually(t, "the open has set the spool aside", func() bool {
		spool, _ := os.ReadDir(a.Path() + "-walrust/spool")
		return len(spool) == 0
	})
	held.Remove()
	require.OK(t, <-opened)
	back.WaitFor(listRows, "first in-flight")
	write(t, back, insert("after"))
	back.Sync()
	require.Equal(t, "rows in the log", loggedRows(c), "first in-flight after")
	if stderr := a.Process.Stderr(); strings.Contains(stderr, "internal error") {
		t.Error(stderr)
	}
}
