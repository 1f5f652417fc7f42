package embedding

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// endMainThread runs code, ends the main thread alone, and waits until it has gone.
func (p *python) endMainThread(code string) {
	p.t.Helper()
	require.OK(p.t, json.NewEncoder(p.socket).Encode(code+"\nimport ctypes; ctypes.CDLL(None).pthread_exit(None)"))
	require.Eventually(p.t, "the main thread has exited", func() bool {
		return strings.Contains(readFile(p.t, fmt.Sprintf("/proc/%d/status", p.process.Pid)), "State:\tZ")
	})
}

func TestStopSignalsEndAHostWhoseThreadsHaveAllExited(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP} {
		inParallel(t, sig.String(), func(t *testing.T) {
			cluster, conn := startWithUnshippedCommit(t)
			claim := cluster.Bucket.Lease()
			conn.endMainThread("signal.signal(signal.SIGINT, signal.SIG_DFL)")
			requireLeaseKept(t, cluster, claim)
			conn.signal(sig)
			require.Equal(t, "the signal", conn.wait().Signal, sig)
			requireStoppedOnlyBySigterm(t, cluster, sig)
		})
	}
}

func TestPendingSignalIsLeftToAThreadThatOutlivesMain(t *testing.T) {
	t.Parallel()
	// The library looks for orphaned signals every 2 s, and the lease is renewed every 100 ms.
	const renewalsInTwoChecks = 45
	cluster, conn := startWithUnshippedCommit(t)
	conn.endMainThread(`import threading, time
def outlive():
    while not os.path.exists("go on"): time.sleep(0.01)
    os._exit(signal.sigwait([signal.SIGTERM]))
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
threading.Thread(target=outlive).start()`)
	conn.signal(syscall.SIGTERM)
	waitRequests(t, conn.node, "PUT", renewalsInTwoChecks)
	require.Equal(t, "the lease is released", cluster.Bucket.LeaseReleased(), false)
	require.OK(t, os.WriteFile(conn.node.Path("go on"), nil, 0o644))
	require.Equal(t, "the end of python", conn.wait(), harness.Exit{Code: int(syscall.SIGTERM)})
}
