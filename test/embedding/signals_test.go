package embedding

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const setHandlers = `caught = []
for number in signal.SIGINT, signal.SIGTERM, signal.SIGPIPE:
    signal.signal(number, lambda number, frame: caught.append(number))`

// waitCaught waits until the handlers have run count times, last of all for sig.
func waitCaught(p *python, count int, sig syscall.Signal) {
	p.t.Helper()
	harness.Eventually(p.t, func() error {
		var caught []syscall.Signal
		if p.eval(&caught, "caught"); len(caught) != count || caught[count-1] != sig {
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

// The kernel may give a signal from another process to any thread, walrust's too.
func TestSigpipeReachesTheHostsHandlerOnEveryThread(t *testing.T) {
	t.Parallel()
	for _, forked := range []bool{false, true} {
		inParallel(t, fmt.Sprint("forked ", forked), func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, endlessLease)
			app := startPlainPython(t, cluster.Node("a"))
			app.do(setHandlers + "\nload()")
			if forked {
				app = app.fork()
			}
			app.open("app.db").Exec(createTable)
			threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", app.process.Pid))
			require.OK(t, err)
			for i, thread := range threads {
				id, err := strconv.Atoi(thread.Name())
				require.OK(t, err)
				require.OK(t, syscall.Tgkill(app.process.Pid, id, syscall.SIGPIPE))
				waitCaught(app, i+1, syscall.SIGPIPE)
			}
			app.quit()
		})
	}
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
	app.do("r, w = os.pipe(); os.close(r); os.dup2(w, 2)")
	_, err := app.tryConnect(app.node.URI("app.db", "durability=sometimes"))
	requireCode(t, "an open with a bad option", err, harness.CantOpen)
	require.Contains(t, "the last error", app.lastError(), "sometimes")
	appendValue(app, 1)
}
