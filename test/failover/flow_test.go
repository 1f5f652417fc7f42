package failover

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestWritersAreRefusedAtTheUnshippedBoundAndNothingIsDropped(t *testing.T) {
	t.Parallel()
	const boundBytes, rowBytes, batchBytes = 64 << 10, 6000, 24 << 10
	for _, drains := range []string{"running", "after-a-kill"} {
		t.Run(drains, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "role=solo&max_unshipped=64KiB&sync_interval=20ms&_busy_timeout=0")
			a := start(addNode(c, "a"))
			initTable(t, a.Conn)
			a.Node.Proxy.Partition()
			rows := int64(1)
			for a.Status().UnshippedBytes < boundBytes {
				harness.Eventually(t, func() error { return a.TryExec(insertPadded(strconv.FormatInt(rows, 10), rowBytes)) })
				rows++
				a.WaitStatus("a sealed batch", func(s harness.Status) bool { return s.TXID%batch.Span == 0 })
			}
			a.RequireCode(insert("refused"), harness.Busy)
			a.RequireCode("PRAGMA busy_timeout=100; "+insert("refused"), harness.Busy)
			require.Equal(t, "rows", a.Int(countRows), rows)
			a.WaitStatus("lag and its cause", func(s harness.Status) bool { return s.LagMillis > 0 && s.LastError != "" })
			spooled := spoolBytes(t, a.Node)
			require.Equal(t, "unshipped_bytes", a.Status().UnshippedBytes, spooled)
			if spooled > boundBytes+batchBytes {
				t.Errorf("the spool holds %d bytes", spooled)
			}

			if drains == "after-a-kill" {
				a.Process.Kill()
				a.Node.Proxy.Heal()
				a = start(a.Node)
			}
			a.Node.Proxy.Heal()
			a.Exec("PRAGMA busy_timeout=60000; " + insert("patient"))
			c.RequireIdentical(a.Conn)
			require.Equal(t, "rows", a.Int(countRows), rows+1)
			require.Eventually(t, "the spool is empty", func() bool { return spoolBytes(t, a.Node) == 0 })
		})
	}
}

func spoolBytes(t *testing.T, node *harness.Node) (total int64) {
	t.Helper()
	paths, err := filepath.Glob(node.Path(db + "-walrust/spool/*"))
	require.OK(t, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil { // it may have just shipped
			total += info.Size()
		}
	}
	return total
}

func TestWritersAreSlowedNearTheUnshippedBound(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "role=solo&max_unshipped=1MiB&sync_interval=20ms")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	a.Node.Proxy.Partition()
	a.Exec(insertPadded("large", 980<<10))
	a.WaitStatus("nine tenths of the bound", func(s harness.Status) bool { return s.UnshippedBytes > 950<<10 })

	// The delay is over 10 ms here, and a busy machine can only add to it.
	const writes = 20
	began := time.Now()
	a.Exec(strings.Repeat("BEGIN IMMEDIATE; COMMIT;", writes))
	if took := time.Since(began); took < writes*10*time.Millisecond {
		t.Errorf("%d writes took only %v", writes, took)
	}
}

func TestWritersAreSlowedWhileAMemberLags(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "listen=127.0.0.1:0&durability=quorum")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	var stuck atomic.Bool
	released := make(chan struct{})
	release := sync.OnceFunc(func() { close(released) })
	defer release()
	node := addNode(c, "b")
	b := join(interceptDisk(t, node, node.StartHost, func(call diskCall) response {
		if stuck.Load() && call.op == opSync {
			<-released
		}
		return proceed
	}))
	a.WaitStatus("a member in sync", func(s harness.Status) bool { return s.InSync == 1 })
	a.Exec(insert("acknowledged"))
	a.Sync()
	held := a.Node.Proxy.Add(batchPuts, s3test.Refuse())
	stuck.Store(true)

	// With the member 2,500 commits behind, the delay is 5 ms, and a busy machine can only add to it.
	const writes = 100
	shortTimeout := a.connect("durability=async&_synchronous=OFF")
	shortTimeout.Exec(strings.Repeat("PRAGMA user_version = 1; PRAGMA user_version = 2;", 1250))
	harness.Eventually(t, func() error {
		began := time.Now()
		shortTimeout.Exec(strings.Repeat("BEGIN IMMEDIATE; COMMIT;", writes))
		if took := time.Since(began); took < writes*4*time.Millisecond {
			return fmt.Errorf("%d writes took only %v", writes, took)
		}
		return nil
	})

	release()
	a.Exec(insert("after"))
	held.Remove()
	requireConverged(c, a.Conn, b.Conn)
}

func TestUnshippedBoundHasAMinimum(t *testing.T) {
	t.Parallel()
	shell := addNode(newCluster(t), "a").StartShell()
	if _, err := shell.TryOpen(db, "max_unshipped=63KiB"); err == nil {
		t.Fatal("the open succeeded")
	}
	require.Mentions(t, shell.Stderr(), "max_unshipped", "64KiB")
}
