package failover

import (
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// diskFault makes some calls on a node's files fail.
type diskFault struct {
	errno   syscall.Errno
	affects func(diskCall) bool
}

var (
	fullDisk     = &diskFault{syscall.ENOSPC, diskCall.needsSpace}
	readOnlyDisk = &diskFault{syscall.EROFS, func(c diskCall) bool { return c.op != opSync }}
	diskFaults   = map[string]*diskFault{"full": fullDisk, "read-only": readOnlyDisk}
)

// under limits the fault to names that start with prefix. That is how a nearly
// full disk looks, when SQLite has room in a WAL that it reuses.
func (f *diskFault) under(prefix string) *diskFault {
	return &diskFault{f.errno, func(c diskCall) bool { return strings.HasPrefix(c.name, prefix) && f.affects(c) }}
}

// faultyDisk holds the fault in force, or nil.
type faultyDisk struct{ atomic.Pointer[diskFault] }

func startOnFaultyDisk(t *testing.T, node *harness.Node) (*harness.Host, *faultyDisk) {
	t.Helper()
	disk := &faultyDisk{}
	return interceptDisk(t, node, node.StartHost, func(call diskCall) response {
		if fault := disk.Load(); fault != nil && fault.affects(call) {
			return failWith(fault.errno)
		}
		return proceed
	}), disk
}

func forEachDiskFault(t *testing.T, test func(*testing.T, *diskFault)) {
	t.Parallel()
	for name, fault := range diskFaults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, fault)
		})
	}
}

func TestLeaderOnABadDiskFailsCommitsAndRecovers(t *testing.T) {
	forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
		c := newCluster(t)
		host, disk := startOnFaultyDisk(t, addNode(c, "a", "durability=bucket"))
		p := pairWith(t, c, join(host))
		disk.Store(fault)
		code := harness.IOErr
		if fault == fullDisk {
			code = harness.Full
		}
		p.a.RequireCode(insertPadded("failed", 50_000), code)
		p.a.Require(listRows, "first")

		disk.Store(nil)
		p.a.Exec(insert("afterwards"))
		c.RequireIdentical(p.a.Conn, p.b.Conn)
		p.b.Require(listRows, "first afterwards")
	})
}

func TestCommitThatCannotBeSpooledIsNotAcknowledgedAndShipsLater(t *testing.T) {
	forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
		c := newCluster(t)
		host, disk := startOnFaultyDisk(t, addNode(c, "a"))
		p := pairWith(t, c, join(host))
		disk.Store(fault.under(sideDir))
		p.a.connect("durability=bucket&commit_timeout=300ms").RequireCode(insert("one"), harness.IOErrFsync)
		waitError(p.a.Conn, fault.errno.Error())
		// The WAL restarts over the commit, and the journal cannot record that.
		p.a.Exec("PRAGMA wal_checkpoint(TRUNCATE); CREATE TABLE other(x)")

		disk.Store(nil)
		p.b.WaitFor("SELECT count(*) FROM other", "0")
		waitHealthy(p.a.Conn)
		c.RequireIdentical(p.a.Conn, p.b.Conn)
		p.b.Require(listRows, "first one")
	})
}

func TestFollowerOnABadDiskStaysReadableAndCatchesUp(t *testing.T) {
	forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
		c := newCluster(t, "durability=bucket")
		a := addNode(c, "a").StartShell().Open(db)
		initTable(t, a)
		host, disk := startOnFaultyDisk(t, addNode(c, "b"))
		b := join(host)
		b.Require(listRows, "first")
		disk.Store(fault)
		a.Exec(insertPadded("large", 50_000))
		status := b.WaitStatus("lag and its cause", func(s harness.Status) bool { return s.LagMillis > 0 && s.LastError != "" })
		if text := status.LastError; !strings.Contains(text, "disk") && !strings.Contains(text, fault.errno.Error()) {
			t.Errorf("last_error does not point at the disk: %s", text)
		}
		b.Require(listRows, "first")

		disk.Store(nil)
		c.RequireIdentical(a, b.Conn)
		waitHealthy(b.Conn)
		requireNothingRescued(t, b.Conn)
	})
}

func TestNodeThatCannotRecordItsEpochTakesNoWrites(t *testing.T) {
	t.Parallel()
	for name, prefix := range map[string]string{"claim": ".walrust", "identity": sideDir} {
		t.Run(name, func(t *testing.T) {
			forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
				c := newCluster(t)
				a := addNode(c, "a").StartShell().Open(db)
				initTable(t, a)
				host, disk := startOnFaultyDisk(t, addNode(c, "b"))
				b := join(host)
				disk.Store(fault.under(prefix))
				a.Process.Quit()
				waitError(b.Conn, fault.errno.Error())
				b.RequireCode(insert("refused"), harness.ReadOnly)
				require.Equal(t, "batches sent", batchesSent(b.Node.Proxy), 0)

				disk.Store(nil)
				write(t, b.Conn, insert("afterwards"))
				c.RequireIdentical(b.Conn)
			})
		})
	}
}

func TestLostCommitsAreNotOverwrittenWhileTheyCannotBeRescued(t *testing.T) {
	forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
		c := newCluster(t)
		host, disk := startOnFaultyDisk(t, addNode(c, "a", shortLease))
		p := pairWith(t, c, join(host))
		p.diverge(t, insert("lost"))
		p.b.Exec(insert("kept"))
		p.b.Sync()
		disk.Store(fault.under(sideDir + "/rescued"))
		p.a.Node.Proxy.Heal()
		waitError(p.a.Conn, fault.errno.Error())
		p.a.Require(listRows, "first lost")

		disk.Store(nil)
		requireConverged(c, p.b.Conn, p.a.Conn)
		requireRescued(t, p.a.Conn, listRows, "first lost")
	})
}

func TestOpenOnABadDiskSaysWhyAndLeavesNoPartialFile(t *testing.T) {
	forEachDiskFault(t, func(t *testing.T, fault *diskFault) {
		c := newCluster(t)
		a := addNode(c, "a").StartShell().Open(db)
		initTable(t, a)
		node := addNode(c, "b")
		host, disk := startOnFaultyDisk(t, node)
		// Each open gets one step further than the last.
		for _, prefix := range []string{"", sideDir, sideDir + "/tmp"} {
			seen := len(host.Stderr())
			disk.Store(fault.under(prefix))
			_, err := host.TryOpen(db)
			requireCode(t, err, harness.CantOpen)
			require.Mentions(t, host.Stderr()[seen:], fault.errno.Error())
			if _, err := os.Stat(node.Path(db)); err == nil {
				t.Fatal("the failed open left a file")
			}
		}
		disk.Store(nil)
		c.RequireIdentical(a, host.Open(db))
	})
}
