package failover

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// outcome is one of the three ways in which a commit may end.
type outcome int

const (
	acknowledged outcome = iota
	refused
	unknown
)

// classify fails the test for any other ending.
func classify(t *testing.T, err error) outcome {
	switch {
	case err == nil:
		return acknowledged
	case harness.HasCode(err, harness.ReadOnly), harness.HasCode(err, harness.Busy):
		return refused
	case !harness.HasCode(err, harness.IOErrFsync) && !errors.Is(err, harness.ErrNoAnswer):
		t.Errorf("a commit was neither acknowledged, refused nor of unknown outcome: %v", err)
	}
	return unknown
}

// refusalPause keeps a client of a follower from spinning.
const refusalPause = 20 * time.Millisecond

// load inserts rows from several connections, whether or not their nodes lead,
// and remembers the outcome of each commit.
type load struct {
	t       *testing.T
	stopped chan struct{}
	stop    func() // returns once the writers have stopped

	mu       sync.Mutex // guards the maps
	outcomes map[string]outcome
	acks     map[string]int // by node
}

func startLoad(t *testing.T, conns ...*harness.Conn) *load {
	l := &load{t: t, stopped: make(chan struct{}), outcomes: map[string]outcome{}, acks: map[string]int{}}
	var writers sync.WaitGroup
	for i, conn := range conns {
		writers.Go(func() { l.run(conn, i) })
	}
	l.stop = sync.OnceFunc(func() { close(l.stopped); writers.Wait() })
	t.Cleanup(l.stop)
	return l
}

func (l *load) run(conn *harness.Conn, writer int) {
	for n := 0; ; n++ {
		id := fmt.Sprintf("%s-%d-%d", conn.Node.Name, writer, n)
		err := conn.TryExec(insert(id))
		result, pause := classify(l.t, err), refusalPause
		l.mu.Lock()
		l.outcomes[id] = result
		if result == acknowledged {
			l.acks[conn.Node.Name]++
			pause = time.Millisecond
		}
		l.mu.Unlock()
		if errors.Is(err, harness.ErrNoAnswer) {
			return
		}
		select {
		case <-l.stopped:
			return
		case <-time.After(pause):
		}
	}
}

// waitAcks waits until the node has acknowledged n more commits.
func (l *load) waitAcks(node string, n int) {
	l.t.Helper()
	count := func() int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.acks[node]
	}
	want := count() + n
	require.Eventually(l.t, node+" has acknowledged commits", func() bool { return count() >= want })
}

// requireKept stops the load, and requires the leader to hold every
// acknowledged row and no refused one. It returns how many outcomes were unknown.
func (l *load) requireKept(leader *harness.Conn) (unknowns int) {
	l.t.Helper()
	l.stop()
	present := map[string]bool{}
	for _, row := range leader.Query("SELECT id FROM t") {
		present[row[0]] = true
	}
	for id, result := range l.outcomes {
		switch {
		case result == acknowledged && !present[id]:
			l.t.Fatalf("%s was acknowledged, and is not in %v", id, leader)
		case result == refused && present[id]:
			l.t.Fatalf("%s was refused, and is in %v", id, leader)
		case result == unknown:
			unknowns++
		}
	}
	return unknowns
}

// writers opens n connections on each member.
func writers(n int, options string, instances ...instance) []*harness.Conn {
	var conns []*harness.Conn
	for _, m := range instances {
		for range n {
			conns = append(conns, m.connect(options, "_busy_timeout=60000"))
		}
	}
	return conns
}
