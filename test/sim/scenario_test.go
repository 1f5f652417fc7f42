package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
)

// scenario is a run with no random faults, only scripted ones. The same checks apply as to a seed.
type scenario struct {
	*world
	t *testing.T
}

// newScenario starts a node for each role, and has the first lead and ship a commit.
func newScenario(t *testing.T, roles ...config.Role) scenario {
	s := scenario{newWorld(1), t}
	s.tracing = true
	t.Cleanup(s.killAll)
	for i, role := range roles {
		n := s.addNode(role, nil)
		n.start()
		if i == 0 {
			s.awaitLeader(n)
			s.commitDurably(n)
		}
		s.awaitHead(n)
	}
	return s
}

func (s scenario) await(what string, done func() bool) {
	s.t.Helper()
	for limit := s.now + healLimit; s.failure == nil && !done(); s.checkNodes() {
		s.runNext()
		if s.now > limit {
			s.fail(progress, "waited %s for %s", healLimit, what)
		}
	}
	if s.failure != nil {
		s.t.Fatalf("%s\n%s", s.failure, strings.Join(s.trace[max(len(s.trace)-traceLines, 0):], "\n"))
	}
}

func (s scenario) pass(d time.Duration) {
	s.t.Helper()
	passed := false
	s.after(d, func() { passed = true })
	s.await("time to pass", func() bool { return passed })
}

func (s scenario) awaitLeader(n *node) {
	s.t.Helper()
	s.await(n.id+" to lead", func() bool { return n.gate() != 0 })
}

func (s scenario) awaitHead(n *node) {
	s.t.Helper()
	s.await(n.id+" to reach the head", func() bool { return n.runner.file.state.Shipped == s.head() })
}

func (s scenario) commitDurably(n *node) {
	s.t.Helper()
	c := n.commit(true)
	s.await("a commit to be durable", func() bool { return c != nil && c.acked })
}

func (s scenario) script(n *node, key string, deliveries ...delivery) {
	n.bucket.scripted = map[string][]delivery{key: deliveries}
}

// lateBy fails a request at once, and delivers it after d.
func lateBy(d time.Duration) delivery {
	return delivery{"late", []time.Duration{d}, time.Millisecond, false}
}

// prune takes a snapshot at the head, and expires the given batches.
func (s scenario) prune(batches ...batch.Number) {
	s.snapshot(s.head().Next - 1)
	for _, n := range batches {
		s.expire(n)
	}
}

// leaveStray has the leader go two batches on, and puts in the place of the first
// the empty fence of a candidate that knew of neither.
func (s scenario) leaveStray(leader *node) {
	at := s.head()
	s.commitDurably(leader)
	s.commitDurably(leader)
	s.prune(at.Next)
	stray := batch.Info{Post: at.Checksum, Header: batch.Header{First: at.Next, Last: at.Next,
		PageSize: pageSize, PageCount: pageCount, Pre: at.Checksum, Epoch: at.Epoch + 1, Origin: at.Epoch + 1, Fence: true}}
	_, err := s.bucket.put(batchKey(at.Next), encode(stray), store.Condition{Absent: true})
	must(s.t, err)
}
