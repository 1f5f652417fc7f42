package servers

import (
	"fmt"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// server is a running application server, which is one node.
type server struct {
	kind
	*harness.Process
	t       *testing.T
	address string
	saved   int // how many notes it has acknowledged
}

// answer is what the programs in testdata/ say to a request.
type answer struct {
	outcome       string // read, saved or refused
	count, worker int
}

// start returns once the server answers. Options are environment variables.
func (k kind) start(t *testing.T, cluster *harness.Cluster, name string, options ...string) *server {
	t.Helper()
	node := cluster.Node(name)
	node.Env = slices.Concat([]string{"WALRUST_REPLICA=" + cluster.Replica, "WALRUST_NODE=" + name,
		"WALRUST_POLL_INTERVAL=50ms", "WALRUST_RENEW_INTERVAL=250ms", "WALRUST_COMMIT_TIMEOUT=60s"}, options)
	s := &server{kind: k, t: t, address: harness.ReserveAddress(t)}
	// In a session of its own, the server's process group holds its workers and nothing else.
	s.Process = node.Start("setsid", k.install(t, node, s.address)...)
	t.Cleanup(s.killAll)
	s.await("GET", func(answer) bool { return true })
	return s
}

// killAll ends every process of the server at once, as the loss of a machine does.
func (s *server) killAll() {
	_ = syscall.Kill(-s.PID(), syscall.SIGKILL) // they may have ended
	s.Wait()
}

func (s *server) try(method string) (a answer, err error) {
	body, err := s.ask(s.address, method)
	if err != nil {
		return a, err
	}
	if _, err := fmt.Sscan(body, &a.outcome, &a.count, &a.worker); err != nil {
		return a, fmt.Errorf("%s answered %q", s.name, body)
	}
	return a, nil
}

// await repeats a request until its answer satisfies ok.
func (s *server) await(method string, ok func(answer) bool) (a answer) {
	s.t.Helper()
	harness.Eventually(s.t, func() (err error) {
		a, err = s.try(method)
		if err == nil && !ok(a) {
			err = fmt.Errorf("%s still answers %+v", s.name, a)
		}
		return err
	})
	return a
}

// post requires a POST to have the outcome.
func (s *server) post(outcome string) {
	s.t.Helper()
	a, err := s.try("POST")
	require.OK(s.t, err)
	require.Equal(s.t, "the outcome of a POST", a.outcome, outcome)
	if outcome == "saved" {
		s.saved++
	}
}

// reachEveryWorker reads until each worker has opened the database, and returns
// their pids. It ignores the workers in old.
func (s *server) reachEveryWorker(old map[int]bool) map[int]bool {
	s.t.Helper()
	reached := map[int]bool{}
	harness.Eventually(s.t, func() error {
		// A lone request would go to the same worker each time.
		answers := make([]answer, 4*s.workers)
		var asking sync.WaitGroup
		for i := range answers {
			asking.Go(func() { answers[i], _ = s.try("GET") }) // a reload may cut it off
		}
		asking.Wait()
		for _, a := range answers {
			if a.worker != 0 && !old[a.worker] {
				reached[a.worker] = true
			}
		}
		if len(reached) < s.workers {
			return fmt.Errorf("%d of the %d workers of %s have answered", len(reached), s.workers, s.name)
		}
		return nil
	})
	return reached
}

// stop requires the signal to end the server as it would without walrust, and the lease to be free by then.
func (s *server) stop(cluster *harness.Cluster, signal syscall.Signal) {
	s.t.Helper()
	s.Signal(signal)
	require.Equal(s.t, "the end of "+s.name, s.Wait(), s.stops[signal])
	require.Equal(s.t, "the lease is released", cluster.Bucket.LeaseReleased(), true)
}

func requireRestored(t *testing.T, cluster *harness.Cluster, notes int) {
	t.Helper()
	require.Equal(t, "the integrity and count of a restore",
		cluster.Operator.PlainSQL(cluster.Restore("app.db"), "PRAGMA integrity_check; SELECT count(*) FROM notes"), fmt.Sprint("ok\n", notes))
}
