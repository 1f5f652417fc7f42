package embedding

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// setReraiser sets a handler that restores the default and raises the signal again, as many
// frameworks do. Python runs it after the C handler has returned.
const setReraiser = `def reraise(number, frame):
    open("handled", "w").close()
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(9)
signal.signal(%s, reraise)`

// signalHandler sends a signal and then a request, because Python puts off the handler of a
// signal that comes just before it blocks in a read.
func (p *python) signalHandler(sig syscall.Signal) {
	p.t.Helper()
	p.signal(sig)
	_, _ = fmt.Fprintln(p.socket, `"pass"`) // it may have ended
}

func requireStopped(t *testing.T, cluster *harness.Cluster, values string) {
	t.Helper()
	requireRestored(t, cluster, "app.db", listValues, values)
	require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), true)
}

func TestHandlerThatReraisesFlushesAndAbdicates(t *testing.T) {
	t.Parallel()
	for order, sig := range map[string]syscall.Signal{
		"handle load open":            syscall.SIGTERM,
		"load handle open":            syscall.SIGINT,
		"load open handle":            syscall.SIGTERM,
		"load open close open handle": syscall.SIGHUP,
		"handle load fork open":       syscall.SIGTERM,
		"load other fork open handle": syscall.SIGTERM,
	} {
		inParallel(t, order, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
			app := startPlainPython(t, cluster.Node("a"))
			var conn *pyConn
			for step := range strings.FieldsSeq(order) {
				switch step {
				case "handle":
					app.do(setReraiser, int(sig))
				case "load":
					app.do("load()")
				case "other": // the program's signal calls then lead to the parent's copy of the library
					app.open("other.db", "replica="+cluster.Replica+"/other").Close()
				case "fork":
					app = app.fork()
				case "open":
					conn = app.open("app.db")
				case "close":
					conn.Close()
				}
			}
			conn.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
			app.signalHandler(sig)
			require.Equal(t, "the end of python", app.wait(), harness.DiedBy(sig))
			readFile(t, app.node.Path("handled"))
			requireStopped(t, cluster, "1")
		})
	}
}

func TestSignalsAtTheirDefaultEndTheHostAndSigtermFlushes(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP} {
		for name, steps := range map[string][2]string{
			"before the open": {"signal.SIG_DFL", "pass"},
			"after the open":  {"print", "signal.signal(number, signal.SIG_DFL)"},
		} {
			inParallel(t, fmt.Sprint(sig, " ", name), func(t *testing.T) {
				cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
				app := startPython(t, cluster.Node("a"))
				app.do("number = %s; signal.signal(number, "+steps[0]+")", int(sig))
				app.open("app.db").Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
				app.do(steps[1])
				app.signal(sig)
				require.Equal(t, "the end of python", app.wait(), harness.DiedBy(sig))
				requireStoppedOnlyBySigterm(t, cluster, sig)
			})
		}
	}
}

// requireStoppedOnlyBySigterm is for a signal from another process. SIGTERM stops the node first,
// and the other signals end the process at once.
func requireStoppedOnlyBySigterm(t *testing.T, cluster *harness.Cluster, sig syscall.Signal) {
	t.Helper()
	if sig == syscall.SIGTERM {
		requireStopped(t, cluster, "1")
	} else {
		require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), false)
	}
}

func TestThreadThatRaisesAnInterruptNeverRunsOn(t *testing.T) {
	t.Parallel()
	_, conn := startWithUnshippedCommit(t)
	conn.do(setReraiser, int(syscall.SIGINT))
	holdFlush(t, conn, func() { conn.signalHandler(syscall.SIGINT) })
	require.Equal(t, "the end of python", conn.wait(), harness.DiedBy(syscall.SIGINT))
}

// holdFlush calls stop, and returns once the flush that it causes is waiting for the bucket.
func holdFlush(t *testing.T, conn *pyConn, stop func()) *s3test.Rule {
	t.Helper()
	held := conn.node.Proxy.Add(batchPuts, s3test.Hold())
	stop()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	require.OK(t, held.Wait(ctx, 1))
	return held
}

// gunicorn repeats its SIGTERM until the worker has gone, and Python drops its handlers as it exits.
func TestRepeatedSigtermDoesNotCutTheFlushShort(t *testing.T) {
	t.Parallel()
	for name, handler := range map[string]string{"default": "signal.SIG_DFL", "exiting": "lambda *_: sys.exit(0)"} {
		inParallel(t, name, func(t *testing.T) {
			cluster, conn := startWithUnshippedCommit(t)
			conn.do("signal.signal(signal.SIGTERM, " + handler + ")")
			held := holdFlush(t, conn, func() { conn.signalHandler(syscall.SIGTERM) })
			for range 2 {
				conn.signal(syscall.SIGTERM)
				require.Eventually(t, "the signal is delivered", func() bool {
					return strings.Contains(readFile(t, fmt.Sprintf("/proc/%d/status", conn.process.Pid)), "ShdPnd:\t0000000000000000")
				})
			}
			held.Remove()
			require.Equal(t, "the signal", conn.wait().Signal, syscall.SIGTERM)
			requireStopped(t, cluster, "1")
		})
	}
}

func TestInterruptEndsTheWaitForTheBucket(t *testing.T) {
	t.Parallel()
	_, conn := startWithUnshippedCommit(t)
	conn.do("signal.signal(signal.SIGINT, signal.SIG_DFL)")
	holdFlush(t, conn, func() { conn.signal(syscall.SIGTERM) })
	conn.signal(syscall.SIGINT)
	require.Equal(t, "the signal", conn.wait().Signal, syscall.SIGINT)
	require.Equal(t, "the report of a flush that ran out of time", conn.stderr(), "")
}

func TestSignalThatTheHostSendsToItsOwnSigwaitStopsNothing(t *testing.T) {
	t.Parallel()
	cluster, conn := startWithUnshippedCommit(t)
	claim := cluster.Bucket.Lease()
	conn.do("signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])")
	for _, send := range []string{"os.kill(os.getpid(), signal.SIGTERM)", "signal.raise_signal(signal.SIGTERM)"} {
		conn.do(send + "; signal.sigwait([signal.SIGTERM])")
		conn.Exec("INSERT INTO t VALUES(2)")
	}
	requireLeaseKept(t, cluster, claim)
}
