package embedding

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const setHandlers = `caught = []
for number in signal.SIGINT, signal.SIGTERM, signal.SIGPIPE:
    signal.signal(number, lambda number, frame: caught.append(number))`

// waitCaught waits until the handlers have run count times, last of all for sig.
func waitCaught(p *python, count int, sig syscall.Signal) {
	p.t.Helper()
	harness.Eventually(p.t, func() error {
		var caught []syscall.Signal
		p.eval(&caught, "caught")
		if len(caught) != count || caught[count-1] != sig {
			return fmt.Errorf("the handlers have caught %v, want %d signals ending in %v", caught, count, sig)
		}
		return nil
	})
}

func TestHostsSignalHandlersStillRun(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"handle load open", "load handle open", "load open handle", "handle load fork open", "load fork open handle"} {
		inParallel(t, order, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease, neverShip)
			app := startPlainPython(t, cluster.Node("a"))
			var conn *pyConn
			for step := range strings.FieldsSeq(order) {
				switch step {
				case "handle":
					app.do(setHandlers)
				case "load":
					app.do("load()")
				case "fork":
					app = app.fork()
				case "open":
					conn = app.open("app.db")
				}
			}
			conn.Exec(createTable)
			claim := cluster.Bucket.Lease()

			for i, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGPIPE, syscall.SIGTERM} {
				app.signal(sig)
				waitCaught(app, i+1, sig)
				conn.Exec("INSERT INTO t VALUES(1)")
			}
			app.do("r, w = os.pipe(); os.close(r)\ntry: os.write(w, b'x')\nexcept BrokenPipeError: pass")
			waitCaught(app, 5, syscall.SIGPIPE)
			requireLeaseKept(t, cluster, claim)
			app.quit()
			requireRestored(t, cluster, "app.db", countRows, "4")
		})
	}
}

// asLoadedAndForked runs test in a Python that has loaded the library, and in a fork of one.
func asLoadedAndForked(t *testing.T, test func(*testing.T, *harness.Cluster, *python)) {
	t.Parallel()
	for _, name := range []string{"loaded", "forked"} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			app := startPlainPython(t, cluster.Node("a"))
			app.do(setHandlers + "\nload()")
			if name == "forked" {
				app = app.fork()
			}
			test(t, cluster, app)
		})
	}
}

// A write to a broken socket raises SIGPIPE on the thread that wrote.
func TestSigpipeOnWalrustsThreadsDoesNotEndTheHost(t *testing.T) {
	asLoadedAndForked(t, func(t *testing.T, _ *harness.Cluster, app *python) {
		conn := app.open("app.db")
		conn.Exec(createTable + ";" + flush)
		app.do("signal.signal(signal.SIGPIPE, signal.SIG_DFL)")
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", app.process.Pid))
		require.OK(t, err)
		require.Equal(t, "walrust has threads", len(threads) > 1, true)
		for _, thread := range threads {
			if id, _ := strconv.Atoi(thread.Name()); id != app.process.Pid {
				require.OK(t, syscall.Tgkill(app.process.Pid, id, syscall.SIGPIPE))
			}
		}
		conn.Exec("INSERT INTO t VALUES(1);" + flush)
		app.quit()
	})
}

// duringACommit calls act while a commit on conn waits for the bucket.
func duringACommit(t *testing.T, conn *pyConn, act func()) {
	conn.Exec(createTable)
	held := conn.node.Proxy.Add(batchPuts, s3test.Hold())
	committed := make(chan error, 1)
	go func() { committed <- conn.TryExec("INSERT INTO t VALUES(1)") }()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	require.OK(t, held.Wait(ctx, 1))
	act()
	held.Remove()
	require.OK(t, <-committed)
}

func TestSigpipeDuringACommitReachesTheHostsHandler(t *testing.T) {
	asLoadedAndForked(t, func(t *testing.T, _ *harness.Cluster, app *python) {
		conn := app.open("app.db", "durability=bucket")
		duringACommit(t, conn, func() { app.signal(syscall.SIGPIPE) })
		waitCaught(app, 1, syscall.SIGPIPE)
	})
}

func TestBlockedSignalsWaitForTheHost(t *testing.T) {
	asLoadedAndForked(t, func(t *testing.T, _ *harness.Cluster, app *python) {
		app.do("signal.signal(signal.SIGTERM, signal.SIG_DFL)")
		conn := app.open("app.db")
		conn.Exec(createTable)
		for _, sig := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGTERM} {
			app.do("signal.pthread_sigmask(signal.SIG_BLOCK, [%s])", int(sig))
			app.signal(sig)
			conn.Exec("INSERT INTO t VALUES(1);" + flush)
			var got syscall.Signal
			app.eval(&got, "signal.sigwait([%s])", int(sig))
			require.Equal(t, "the signal", got, sig)
		}
		app.quit()
	})
}

// The kernel would build the handler's frame on a goroutine's small stack.
func TestHandlersDoNotRunInsideGo(t *testing.T) {
	asLoadedAndForked(t, func(t *testing.T, _ *harness.Cluster, app *python) {
		conn := app.open("app.db", "durability=bucket")
		app.do(`import ctypes
libc = ctypes.CDLL(None)
def on_stack(number):
    action = (ctypes.c_uint * 64)()
    libc.sigaction(number, None, action)
    return action[34] & 0x08000000 != 0  # sa_flags and SA_ONSTACK
for number in signal.SIGUSR1, signal.SIGCHLD, signal.SIGRTMIN: libc.signal(number, libc.getpid)
signal.signal(signal.SIGHUP, signal.SIG_DFL)`)
		duringACommit(t, conn, func() {
			harness.Eventually(t, func() error {
				_, rest, _ := strings.Cut(readFile(t, fmt.Sprintf("/proc/%d/status", app.process.Pid)), "SigBlk:")
				mask, err := strconv.ParseUint(strings.Fields(rest)[0], 16, 64)
				blocked := func(sig syscall.Signal) bool { return mask>>(sig-1)&1 != 0 }
				if err == nil && (!blocked(syscall.SIGUSR1) || !blocked(syscall.SIGINT) || blocked(syscall.SIGHUP)) {
					err = fmt.Errorf("the mask is %x, want USR1 and INT held, and HUP open", mask)
				}
				return err
			})
		})
		var after [4]bool
		app.eval(&after, "[on_stack(signal.SIGUSR1), on_stack(signal.SIGCHLD), on_stack(signal.SIGRTMIN), "+
			"not signal.pthread_sigmask(signal.SIG_BLOCK, [])]")
		require.Equal(t, "USR1 moved, CHLD moved, RTMIN moved, mask empty", after, [4]bool{false, true, true, true})
	})
}

func TestSigtermEndsAHostWithNoThreadOfItsOwn(t *testing.T) {
	t.Parallel()
	cluster, conn := startWithUnshippedCommit(t)
	end := conn.endBy("signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]); os.kill(os.getpid(), signal.SIGTERM)\n" +
		"import ctypes; ctypes.CDLL(None).pthread_exit(None)")
	require.Equal(t, "the signal", end.Signal, syscall.SIGTERM)
	requireRestored(t, cluster, "app.db", listValues, "1")
	require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), true)
}

func TestIgnoredSignalsStayIgnored(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
	app := startPlainPython(t, cluster.Node("a"))
	app.do("for number in signal.SIGINT, signal.SIGTERM, signal.SIGPIPE: signal.signal(number, signal.SIG_IGN)\nload()")
	appendValue(app, 1)
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGPIPE} {
		app.signal(sig)
	}
	requireLeaseKept(t, cluster, cluster.Bucket.Lease())
	appendValue(app, 2)
	app.quit()
}

func TestSignalsLeftAtTheirDefaultStillEndTheHost(t *testing.T) {
	t.Parallel()
	for sig, code := range map[syscall.Signal]string{
		syscall.SIGINT:  "os.kill(os.getpid(), signal.SIGINT)",
		syscall.SIGHUP:  "os.kill(os.getpid(), signal.SIGHUP)",
		syscall.SIGPIPE: "r, w = os.pipe(); os.close(r); os.write(w, b'x')",
	} {
		inParallel(t, sig.String(), func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3)
			app := startPlainPython(t, cluster.Node("a"))
			app.do("signal.signal(%s, signal.SIG_DFL); load()", int(sig))
			appendValue(app, 1)
			require.Equal(t, "the signal", app.endBy(code).Signal, sig)
		})
	}
}

func TestReportToABrokenStderrDoesNotEndTheHost(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	app := startPython(t, cluster.Node("a"))
	app.do("signal.signal(signal.SIGPIPE, signal.SIG_DFL); r, w = os.pipe(); os.close(r); os.dup2(w, 2)")
	_, err := app.tryConnect(app.node.URI("app.db", "durability=sometimes"))
	requireCode(t, "an open with a bad option", err, harness.CantOpen)
	require.Contains(t, "the last error", app.lastError(), "sometimes")
	appendValue(app, 1)
}
